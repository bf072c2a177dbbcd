// What the Python bindings share. They check only what would otherwise corrupt memory; messages for users come
// from Python.
#pragma once

#include <algorithm>
#include <optional>

#include "bindings/numpy_array.hpp"
#include "qp/settings.hpp"

namespace robodiff {

inline void require(bool condition, const char* message) {
  if (!condition) throw nb::value_error(message);
}

// Not valid unless the object is a float64 vector of this size, and finite.
inline ConstVector finite_vector(nb::handle object, size_t size) {
  ConstVector vector;
  if (!vector.refer_to(object, false) || vector.size() != size) return {};
  const auto is_finite = [](double value) { return std::isfinite(value); };
  return std::all_of(vector.data(), vector.data() + size, is_finite) ? vector : ConstVector{};
}

// Keeps a second thread out of a solver, and lets other threads run during a long solve. Short solves keep the
// interpreter's lock, because getting it back can take milliseconds.
class Exclusive {
 public:
  Exclusive(bool& busy, Shape shape) : busy_(busy) {
    if (busy) throw std::runtime_error("this solver is in use by another thread; give each thread its own");
    busy = true;
    constexpr int kLargeEntries = 50000;  // of Q and the rows
    if (int64_t(shape.variables) * (shape.variables + shape.rows) > kLargeEntries) release_.emplace();
  }
  ~Exclusive() {
    release_.reset();
    busy_ = false;
  }

 private:
  bool& busy_;
  std::optional<nb::gil_scoped_release> release_;
};

struct Limits {
  double absolute, relative;
  bool is_default;
  int max_iterations;
  bool polish, verbose;

  Settings start(double seconds) const {
    return {{absolute, relative, is_default, kEpsilon}, max_iterations, polish, verbose, Deadline(seconds)};
  }
};

void bind_stacking(nb::module_& module);
void bind_dense_workspaces(nb::module_& module);
void bind_sparse_workspaces(nb::module_& module);
void bind_controller(nb::module_& module);
void bind_stagewise(nb::module_& module);
void bind_simulator(nb::module_& module);
void bind_ik(nb::module_& module);

}  // namespace robodiff
