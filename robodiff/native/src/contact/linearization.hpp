// The derivative of one step, by the implicit function theorem on its converged equation (Le Lidec and others,
// "End-to-End and Highly-Efficient Differentiable Simulation").
//
// The equation's residual is recorded on a tape as a function of the inputs, with the solution held still. The solver's
// own system turns its change into that of the solution, and the rest of the tape leads from there to the outputs.
#pragma once

#include "contact/engine.hpp"
#include "rigid/recorded_dynamics.hpp"

namespace robodiff::physics {

class Linearization {
 public:
  // Gives each entry of the fields in the bit set `varying` a node. The step's own state always has nodes.
  void bind(const Inputs<double>& in, const std::array<int, kFields>& sizes, FieldSet varying);

  // The node of a field's first entry, or zero. The others follow it.
  int first_node(int field) const { return first_nodes_[field]; }
  int input_nodes() const { return input_nodes_; }
  int nodes() const { return tape_.nodes(); }

  // Of the step that the engine has just taken. With kappa, the engine is moved to the smoothed solution.
  void record(Engine& engine);

  // Before `forward` in this many directions. If they are more than the velocities, it finds those velocities' Jacobian
  // by backward sweeps, and `forward` only multiplies by it.
  void expect(int directions);

  // From the tangents of the inputs to those of the outputs. Node 0 must have none.
  void forward(double* tangents);
  void forward(Bundle* tangents);

  // Moves the adjoints of the outputs to the inputs. All other nodes must have none, and are left with none.
  void backward(double* adjoints);

  struct Force {
    Vec3<Var> position;
    Var distance;
    Vec3<Var> force;
  };

  // The outputs. Only their nodes mean anything.
  std::vector<Var> qpos, qvel;  // the second is followed by the activations
  std::vector<Force> forces;    // of the listed contacts

 private:
  // The solution of an equation: new nodes, whose tangents a solve finds from those of the right sides.
  struct Stage {
    size_t edges;            // how many are recorded before it
    const Solver* solver;    // or null for the free motion
    std::vector<Var> sides;  // r, and then f
    std::vector<Var> unknowns;
  };

  struct RecordedContact {
    ContactPoint<Var> point;
    Mat3<Var> frame;
    Vec3<Var> friction, slip;
  };

  void record_contacts();
  void record_free_motion();
  void record_equation(const Solver& solver, bool completes_impacts);
  void record_contact(const Solver& solver, const Contact& contact, const RecordedContact& own, bool completes_impact,
                      const Var& kappa, Var* f);
  void record_unsaturated(Stage& stage, const RowSource& servo);
  void record_balance(Stage& stage);
  void record_forces(const Stage& last);
  Stage& begin_stage(const Solver* solver, const std::vector<double>& velocity, int slots);
  void end_stage(Stage& stage, const std::vector<double>& velocity, const std::vector<double>& impulses);
  template <class T>
  void sweep_forward(T* tangents, std::vector<T>& work);
  template <class T>
  void sweep_backward(T* adjoints, std::vector<T>& work);

  Tape tape_;
  Engine* engine_;
  std::array<std::vector<Var>, kFields> fields_;
  std::array<int, kFields> first_nodes_;
  int input_nodes_;
  Inputs<Var> in_;

  RecordedFrames frames_;
  RecordedDynamics dynamics_;
  RecordedTwists expected_twists_, free_twists_, twists_;
  JointTerms<Var> terms_;
  Prism prism_;
  std::vector<Spatial<Var>> wrenches_;
  std::vector<Var> rest_, travel_, velocity_, acceleration_, impulse_, resistance_, inertial_, weights_;
  std::vector<RecordedContact> contacts_;
  std::vector<int> places_;  // of each of the engine's contacts among those, or -1
  std::array<Stage, 3> stages_;
  int stage_count_;
  std::vector<double> scalar_work_;
  std::vector<Bundle> bundle_work_, adjoints_;  // the second is zero between sweeps
  std::vector<double> jacobian_;                // a row for each input
  std::vector<int> condensed_nodes_;            // those that the Jacobian is of
};

}  // namespace robodiff::physics
