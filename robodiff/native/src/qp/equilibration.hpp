// Checks and scales the user's data in place. qp/equilibration.py is the same procedure in JAX.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// Ruiz's iteration takes at most so many passes, and leaves a norm alone that is within this factor of one.
constexpr int kRuizPasses = 8;
constexpr double kBalancedNorm = 4;
// Beside the largest entry on Q's diagonal. Smaller ones count as this much in the weight of the cost.
constexpr double kLeastDiagonal = 1e-12;
// Beside the curvature, the most that a price counts for in the scale of the cost.
constexpr double kMostPrice = 100;
// Beside the largest curvature. Q is definite if its pivots are above the first, and convex if the second makes it
// definite: a product such as J'J is semidefinite only up to rounding.
constexpr double kDefiniteMargin = 1e-9, kConvexMargin = 1e-10;
// Times the root of n, the margin for a Q that was written out with six digits.
constexpr double kSixDigitMargin = 2e-6;
// What a zero on the diagonal gets in place of those margins, and what a Q of zeros gets.
constexpr double kZeroDiagonalMargin = 1e-14, kZeroCostMargin = 1e-100;

template <class M, class T = typename M::Scalar>
Mask<T> is_finite(M& matrix) {
  Mask<T> finite = T{} == T{};
  for (int i = 0; i < matrix.rows(); ++i) matrix.visit_row(i, [&](int, T entry) { finite &= abs(entry) < kInfinity; });
  return finite;
}

// Ruiz's iteration on [Q C'; C 0]. Q enters by its diagonal, which bounds a semidefinite matrix, weighted so that
// the middle of its range is one: the result then does not depend on the units of the cost or of any row.
template <class M, class T = typename M::Scalar>
void find_scales(Problem<M>& p) {
  const int n = p.shape.variables, m = p.shape.general_rows;
  p.Q.find_spans(), p.C.find_spans();
  T largest{}, smallest = splat<T>(kInfinity);
  for (int j = 0; j < n; ++j) {
    const T entry = abs(p.Q.diagonal(j));
    largest = max(entry, largest);
    smallest = entry > 0 ? min(entry, smallest) : smallest;
    p.column_scale[j] = splat<T>(1);
  }
  const T cost_weight = inverse_root_power_of_two(largest * clamp(smallest, kLeastDiagonal * largest, largest));
  for (int i = 0; i < m; ++i) {
    T norm{};
    p.C.visit_row(i, [&](int, T entry) { norm = max(abs(entry), norm); });
    p.row_norm[i] = norm;
    p.row_scale[i] = inverse_power_of_two(norm);
  }

  const auto correction = [](T norm) {
    return (norm >= 1 / kBalancedNorm) & (norm < kBalancedNorm) ? splat<T>(1) : inverse_root_power_of_two(norm);
  };
  Vector<T>& column_norm = p.column_unit;
  Mask<T> changed = T{} == T{};
  for (int pass = 0; pass < kRuizPasses && any(changed); ++pass) {
    changed = Mask<T>{};
    set_zero(column_norm);
    for (int i = 0; i < m; ++i) {
      T norm{};
      const T scale = p.row_scale[i];
      p.C.visit_row(i, [&](int j, T entry) {
        const T scaled = abs(entry) * scale * p.column_scale[j];
        norm = max(scaled, norm);
        column_norm[j] = max(scaled, column_norm[j]);
      });
      const T factor = correction(norm);
      p.row_scale[i] *= factor;
      changed |= factor != 1;
    }
    for (int j = 0; j < n; ++j) {
      const T curvature = cost_weight * abs(p.Q.diagonal(j)) * p.column_scale[j] * p.column_scale[j];
      const T factor = correction(max(curvature, column_norm[j]));
      p.column_scale[j] *= factor;
      changed |= factor != 1;
    }
  }

  p.largest_curvature = T{};
  for (int j = 0; j < n; ++j) {
    p.column_unit[j] = 1 / p.column_scale[j];
    p.largest_curvature = max(abs(p.Q.diagonal(j)) * p.column_scale[j] * p.column_scale[j], p.largest_curvature);
  }
  for (int i = m; i < p.shape.rows; ++i) p.row_scale[i] = p.column_unit[i - m], p.row_norm[i] = splat<T>(1);
  for (int i = 0; i < p.shape.rows; ++i) p.row_unit[i] = 1 / p.row_scale[i];
  p.cost_scale = p.cost_unit = splat<T>(1);
}

// Scales q, the limits and the penalties, which hold the user's values on entry. False where they are invalid.
template <class M, class T = typename M::Scalar>
Mask<T> scale_vectors(Problem<M>& p) {
  const T infinity = splat<T>(kInfinity);
  Mask<T> valid = T{} == T{};
  for (int j = 0; j < p.shape.variables; ++j) {
    valid &= abs(p.q[j]) < kInfinity;
    p.q[j] *= p.cost_scale * p.column_scale[j];
  }
  for (int i = 0; i < p.shape.rows; ++i) {
    const T lower = p.lower[i], upper = p.upper[i];
    valid &= (lower < kHugeLimit) & (upper > -kHugeLimit);
    // A row of zeros that holds is padding. It has no interior, so it must not enter the barrier.
    const Mask<T> padding = (p.row_norm[i] == 0) & (lower <= 0) & (upper >= 0);
    p.lower[i] = (lower <= -kHugeLimit) | padding ? -infinity : lower * p.row_scale[i];
    p.upper[i] = (upper >= kHugeLimit) | padding ? infinity : upper * p.row_scale[i];
  }
  for (int i = 0; p.is_elastic && i < p.shape.rows; ++i) {
    valid &= p.penalty[i] > 0;
    p.penalty[i] *= p.cost_scale * p.row_unit[i];
    // Between limits that cross, the two violations have a constant sum: the row acts as if they were swapped.
    const T lower = p.lower[i], upper = p.upper[i];
    const Mask<T> crossed = (lower > upper) & !p.is_hard(i);
    p.crossed[i] = crossed ? splat<T>(1) : T{};
    p.lower[i] = crossed ? upper : lower, p.upper[i] = crossed ? lower : upper;
  }
  return valid;
}

// How far from zero the limits put some row, and at least one.
template <class M, class T = typename M::Scalar>
T reach_of(const Problem<M>& p) {
  T reach = splat<T>(1);
  for (int i = 0; i < p.shape.rows; ++i) reach = max(max(p.lower[i], -p.upper[i]), reach);
  return reach;
}

// The factor on the cost that brings multipliers and variables to a like size. While the curvature decides some
// variable, a price on others counts only so far, or it would scale that curvature to below the regularisation.
template <class M, class T = typename M::Scalar>
T cost_correction(const Problem<M>& p) {
  const T reach = reach_of(p), most = kMostPrice * p.largest_curvature, price = max_norm(p.q) / reach;
  Mask<T> has_other_scale{};
  for (int j = 0; any(price > most) && j < p.shape.variables; ++j)
    has_other_scale |= (p.Q.diagonal(j) > 0) & (abs(p.q[j]) <= most * reach);
  return inverse_power_of_two(max(p.largest_curvature, has_other_scale ? min(price, most) : price));
}

// Scales Q and C, and puts `cost_factor` on the whole cost.
template <class M, class T = typename M::Scalar>
void scale_matrices(Problem<M>& p, T cost_factor) {
  p.cost_scale = cost_factor;
  p.cost_unit = 1 / cost_factor;
  p.largest_curvature *= cost_factor;
  for (int i = 0; i < p.shape.variables; ++i) {
    p.q[i] *= cost_factor;
    const T scale = cost_factor * p.column_scale[i];
    p.Q.visit_row(i, [&](int j, T& entry) { entry *= scale * p.column_scale[j]; });
  }
  for (int i = 0; i < p.shape.general_rows; ++i) {
    const T scale = p.row_scale[i];
    p.C.visit_row(i, [&](int j, T& entry) { entry *= scale * p.column_scale[j]; });
  }
  for (int i = 0; p.is_elastic && i < p.shape.rows; ++i) p.penalty[i] *= cost_factor;
}

// Measures how definite the scaled Q is. False where it is not convex.
template <class M, class System, class T = typename M::Scalar>
Mask<T> find_curvature(Problem<M>& p, System& system, double precision) {
  const double margin = std::max(kConvexMargin, 2 * precision * std::sqrt(p.shape.variables));
  const T floor = std::max(kDefiniteMargin, margin) * p.largest_curvature;
  const T pivot = system.smallest_cost_pivot(0, -floor);
  const Mask<T> definite = pivot > 0;
  p.smallest_curvature = definite ? pivot + floor : T{};
  p.convexity_shift = definite ? T{} : (precision > kEpsilon ? margin : 0) * p.largest_curvature;
  if (!any(!definite)) return definite;
  const T tiny = kZeroDiagonalMargin * p.largest_curvature + kZeroCostMargin;
  const Mask<T> convex = definite | (system.smallest_cost_pivot(margin, tiny) > 0);
  if (!any(!convex)) return convex;
  const double wide_margin = kSixDigitMargin * std::sqrt(p.shape.variables);
  p.convexity_shift = convex ? p.convexity_shift : wide_margin * p.largest_curvature;
  return convex | (system.smallest_cost_pivot(wide_margin, tiny) > 0);
}

// Sets the convexity shift a little above minus the least eigenvalue of an indefinite Q, by bisection.
template <class M, class System>
void shift_to_convexity(Problem<M>& p, System& system) {
  // The bracket grows quickly until it holds the eigenvalue, and then narrows to a tenth.
  constexpr double kLowest = 1e-12, kHighest = 1e100, kGrowth = 16, kNarrow = 1.1;
  constexpr double kHeadroom = 1.2;  // so that the shifted Q is well clear of singular
  double low = kLowest, high = 1;
  while (high < kHighest && !(system.smallest_cost_pivot(0, high) > 0)) low = high, high *= kGrowth;
  while (high > kNarrow * low) {
    const double middle = std::sqrt(low * high);
    (system.smallest_cost_pivot(0, middle) > 0 ? high : low) = middle;
  }
  p.convexity_shift = kHeadroom * high;
  p.is_indefinite = true;
}

// Takes a problem that holds the user's data to a scaled one. The result is kRunning where it can be solved.
template <class M, class System, class T = typename M::Scalar>
T prepare(Problem<M>& p, System& system, double precision) {
  find_scales(p);
  Mask<T> valid = is_finite(p.Q) & is_finite(p.C);
  valid &= scale_vectors(p);
  scale_matrices(p, cost_correction(p));
  Mask<T> convex = find_curvature(p, system, precision);
  p.is_indefinite = false;
  if constexpr (kWidth<T> == 1) {
    if (valid && !convex && p.allows_nonconvex) shift_to_convexity(p, system), convex = true;
  }
  return valid ? (convex ? splat<T>(kRunning) : splat<T>(kNonConvex)) : splat<T>(kInvalidData);
}

}  // namespace robodiff
