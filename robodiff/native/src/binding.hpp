// What the Python bindings share. They check only what would otherwise corrupt memory; messages for users come
// from Python.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <optional>

#include "settings.hpp"

namespace robodiff {

namespace nb = nanobind;

using Numbers = nb::ndarray<double, nb::c_contig, nb::device::cpu>;
using ConstVector = nb::ndarray<const double, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* message) {
  if (!condition) throw nb::value_error(message);
}

// Keeps a second thread out of a solver, and lets other threads run during a long solve. Short solves keep the
// interpreter's lock, because getting it back can take milliseconds.
class Exclusive {
 public:
  Exclusive(bool& busy, Shape shape) : busy_(busy) {
    if (busy) throw std::runtime_error("this solver is in use by another thread; give each thread its own");
    busy = true;
    if (int64_t(shape.variables) * (shape.variables + shape.rows) > 50000) release_.emplace();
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
  int max_iterations;
  bool polish;
  double seconds;

  Settings start() const { return {{absolute, relative, kEpsilon}, max_iterations, polish, Deadline(seconds)}; }
};

void bind_dense_workspaces(nb::module_& module);
void bind_sparse_workspaces(nb::module_& module);
void bind_controller(nb::module_& module);
void bind_stagewise(nb::module_& module);

}  // namespace robodiff
