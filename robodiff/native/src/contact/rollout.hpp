// Many steps of one scene, and their derivatives in either mode.
#pragma once

#include "contact/linearization.hpp"

namespace robodiff::physics {

// Someone else's array of floats or of doubles.
struct Reals {
  void* data = nullptr;
  bool is_float = false;

  Reals operator+(int64_t count) const { return {static_cast<char*>(data) + count * (is_float ? 4 : 8), is_float}; }
  template <class Visit>
  void visit(const Visit& use) const {
    is_float ? use(static_cast<float*>(data)) : use(static_cast<double*>(data));
  }
  double operator[](int64_t k) const { return is_float ? static_cast<float*>(data)[k] : static_cast<double*>(data)[k]; }
  void set(int64_t k, double x) const {
    is_float ? static_cast<float*>(data)[k] = x : static_cast<double*>(data)[k] = x;
  }
  void set(int64_t k, const Vec& v) const { set(3 * k, v.x), set(3 * k + 1, v.y), set(3 * k + 2, v.z); }
};

// The differentiable parts of a contact.Path, or their tangents or adjoints. Those with no data are left out.
struct PathArrays {
  Reals qpos, qvel, position, distance, force;
};

struct RolloutTask {
  const int32_t* layout;
  std::array<Reals, kFields> fields;  // the controls of all steps
  std::array<int, kFields> sizes;     // and of one step
  int steps;
  Engine::Report report;
  PathArrays path;
  int32_t *status, *geoms;
  int32_t* memory;  // each step's impulses, from which its derivative finds the solution again
  int memory_words;
  bool has_path;  // the derivative of a single step needs none
};

// Tangents or adjoints of a rollout's inputs, with those of its outputs. Each direction has a place in a batch.
struct Directions {
  struct Batch {
    Reals first;  // with no data if it is left out
    int64_t stride = 0;
  };

  int size() const { return places.size(); }
  Reals field(int which, int direction) const { return at(fields[which], direction); }
  PathArrays path(int d) const {
    return {at(parts[0], d), at(parts[1], d), at(parts[2], d), at(parts[3], d), at(parts[4], d)};
  }
  Reals at(const Batch& batch, int direction) const { return batch.first + places[direction] * batch.stride; }

  std::array<Batch, kFields> fields;
  std::array<Batch, 5> parts;  // of the path
  std::vector<int64_t> places;
};

// Whether every entry is a number, and only limits are infinite.
bool is_valid(const Inputs<double>& in, const std::array<int, kFields>& sizes);

class Rollout {
 public:
  void run(const RolloutTask& task);

  // These read the task's path and memory, and `directions`. `varying` is the bit set of the fields that they have.
  void push_forward(const RolloutTask& task, FieldSet varying);
  void pull_back(const RolloutTask& task, FieldSet varying);

  Directions directions;

 private:
  void load(const RolloutTask& task);
  void load_field(int field, Reals from);
  void write_forces(int step) const;
  void linearize_step(int step);
  template <class T>
  void push_forward(std::vector<T>& seeds, std::vector<T>& tangents);
  template <class Visit>
  void for_outputs(const PathArrays& path, int64_t step, const Visit& visit) const;

  const RolloutTask* task_;
  Engine engine_;
  Linearization linearization_;
  Inputs<double> in_;
  std::array<std::vector<double>, kFields> copies_;
  std::vector<double> guess_, seeds_, scalars_;
  std::vector<Bundle> bundle_seeds_, bundles_;
};

}  // namespace robodiff::physics
