// The engine with a state of its own, for a caller that takes one step at a time.
#pragma once

#include "contact/rollout.hpp"

namespace robodiff::physics {

class Simulator {
 public:
  // `fields` has each one's values in turn, but the state and the control are only read for their sizes. The layout
  // must outlive the simulator.
  Simulator(const int32_t* layout, std::array<std::vector<double>, kFields> fields);

  int size(int field) const { return sizes_[field]; }
  void reset(const double* qpos, const double* qvel);
  void step(const double* control);

  // The last step, with its nearest contacts listed.
  const Engine& with_contacts();

  // Of the last step, row by row: A (n, n) and B (n, nu), where n is 2 nv + na. Positions are in the coordinates of
  // velocities.
  void jacobians(double kappa, double* A, double* B);

  const Engine& engine() const { return engine_; }
  std::vector<double> qpos, qvel;  // the second is followed by the activations

 private:
  void repeat();
  void seed(int column, int lane);

  std::array<std::vector<double>, kFields> fields_;
  std::array<int, kFields> sizes_;
  Inputs<double> in_;
  Engine engine_;
  bool is_as_stepped_ = false;  // whether the engine still holds the last step's own solution
  WarmStart memory_;
  Linearization linearization_;
  std::vector<Bundle> tangents_, change_;
};

}  // namespace robodiff::physics
