// What the KKT solvers add to a diagonal, so that a matrix with stiff rows still factors without pivoting.
#pragma once

#include "linalg/lanes.hpp"

namespace robodiff {

// Rounding in a sum is proportional to each diagonal entry, and this share more keeps the matrix definite.
constexpr double kDiagonalGuard = 8 * kEpsilon;
// The factor on the guard after a factorization has failed.
constexpr double kGuardGrowth = 100;

}  // namespace robodiff
