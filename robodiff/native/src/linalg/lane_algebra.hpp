// Dense linear algebra on one problem per lane. Matrices are row-major with n columns; of a symmetric matrix and of
// a factor only the lower triangle is used.
#pragma once

#include "linalg/lanes.hpp"

namespace robodiff {

// Loops of a few steps cost more than their arithmetic, so each small n has routines that are unrolled for it.
struct LaneAlgebra {
  static const LaneAlgebra& for_columns(int n);

  // out = M x
  void (*multiply)(int n, int rows, const Lanes* M, const Lanes* x, Lanes* out);
  // out += M' w
  void (*add_transposed)(int n, int rows, const Lanes* M, const Lanes* w, Lanes* out);
  // sum += M' diag(weight) M
  void (*add_gram)(int n, int rows, const Lanes* M, const Lanes* weight, Lanes* sum);
  // L D L' with a unit L, in place, with the inverse of D on the diagonal. Returns the smallest pivot. Lanes cannot
  // try again one by one, so a pivot lost to rounding is replaced. `scratch` takes 2 n entries.
  Lanes (*decompose)(int n, Lanes* matrix, Lanes* scratch);
  // x = -(L D L')^-1 x
  void (*substitute)(int n, const Lanes* factor, Lanes* x);
};

}  // namespace robodiff
