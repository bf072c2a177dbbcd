// How large a residual may be. qp/methods/tolerance.py mirrors it.
//
// A residual is allowed an absolute amount, and a fraction of its terms. Those terms grow with the distance from the
// origin and with the largest price, and neither says how accurate x must be. So the default tolerance counts lengths
// only up to `usual_length` and gradients only up to `usual_gradient`, and beyond them excuses rounding alone. It must
// also hold in scaled units, or any point would solve a problem in tiny units.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// The kernels compute in double precision, so by default the dual residual is held to this, whatever the data's type.
constexpr double kAccuracy = 1e-9;
// A scaled x of up to this size is taken to be the problem's own, and not an offset.
constexpr double kUsualSize = 10;
// What rounding may do to a row's value and to the dual residual, beside the largest of their terms.
constexpr double kRowRoundings = 32, kDualRoundings = 8;
constexpr double kRowRounding = kRowRoundings * kEpsilon, kDualRounding = kDualRoundings * kEpsilon;
// A limit is told from a row's value if this many steps of the floating type lie between them.
constexpr double kLeastSteps = 1e3;
// Rounding widens a relative tolerance by at most this factor, and to at most this. At a point that has run off to
// infinity it would otherwise excuse anything.
constexpr double kMostWidening = 1e3, kWidestTolerance = 1e-3;

template <class M, class T>
T usual_length(const Problem<M>& p, T size) {
  return max(p.is_centred ? size : T{}, splat<T>(kUsualSize));
}

// The gradient that the curvature gives over `length`. A linear program has only its smallest price to go by.
template <class M, class T>
T usual_gradient(const Problem<M>& p, T length) {
  if (!any(p.largest_curvature == 0)) return length * p.largest_curvature;
  T least = splat<T>(1);
  for (const T& price : p.q) least = price == 0 ? least : min(abs(price), least);
  return length * (p.largest_curvature == 0 ? least : p.largest_curvature);
}

// The test of a row at a point of some size. It decides whether the point is feasible, and so for every kind of
// recovery whether a limit has moved.
template <class M>
class RowTolerance {
  using T = typename M::Scalar;

 public:
  RowTolerance(const Problem<M>& problem, const Tolerance& tolerance, T size)
      : p_(problem), absolute_(tolerance.absolute), least_unit_(splat<T>(tolerance.is_default)) {
    const T rounding = max(splat<T>(kRowRounding), splat<T>(2 * tolerance.precision)) * (size + p_.origin_size);
    allowance_ = tolerance.is_default ? tolerance.relative * min(size, usual_length(p_, size)) + rounding
                                      : tolerance.relative * size;
  }

  // What is left of a scaled violation for the absolute tolerance to cover.
  T excess(int row, T violation) const {
    return (violation - allowance_ - p_.limit_rounding * p_.row_scale[row]) * max(p_.row_unit[row], least_unit_);
  }

  Mask<T> is_broken_by(int row, T shift) const { return excess(row, abs(shift)) > absolute_; }

 private:
  const Problem<M>& p_;
  double absolute_;
  T least_unit_, allowance_;
};

}  // namespace robodiff
