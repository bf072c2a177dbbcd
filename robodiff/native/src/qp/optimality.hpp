// The tests that end a solve: the residuals of the KKT conditions, and Farkas certificates of infeasibility (sections
// 3.1.3 and 3.1.4 of Bambade's thesis on ProxQP). qp/methods/optimality.py is their twin in JAX.
#pragma once

#include "qp/tolerance.hpp"

namespace robodiff {

// A certificate need only be exact for data that differ from the user's by this fraction, or by so many roundings.
constexpr double kCertificateAccuracy = 1e-12, kCertificateRoundings = 16;
// A certificate of infeasibility rules out every point within this many times the size of x.
constexpr double kFarkasRadius = 1e7;
// A ray proves a problem unbounded if the cost falls by this share of |q| |dx|, and the rows move outwards by less
// than the second share of that fall over |q|.
constexpr double kLeastDescent = 1e-9, kMostBlocking = 1e-8;
// Or if its curvature is negative by this share of the convexity shift, and the rows move by less than this of |dx|.
constexpr double kLeastNegativeCurvature = 1e-3, kMostConcaveBlocking = 1e-10;
// Whoever checks an answer has rounding too, and must still find it within tolerance. In machine epsilons: of the
// largest multiplier for the dual residual, and of the gap's terms, in full from 100 variables on.
constexpr double kDualCheckRounding = 0.1, kGapCheckRounding = 0.7, kCheckRoundingPerRoot = 0.1;
// Beside the usual gradient. A smaller multiplier does not make its row active.
constexpr double kNegligibleMultiplier = 1e-9;

template <class M>
class Optimality {
  using T = typename M::Scalar;

 public:
  explicit Optimality(const Problem<M>& problem)
      : hessian_product(problem.shape.variables),
        gradient(problem.shape.variables),
        values(problem.shape.rows),
        p_(problem),
        per_variable_(problem.shape.variables),
        per_row_(problem.shape.rows) {}

  // Measures a point afresh, and leaves its products in the public vectors below.
  Residuals<T> measure(const Vector<T>& x, const Vector<T>& w, const Tolerance& tolerance) {
    evaluate(x, w);
    return judge(x, w, tolerance);
  }

  // The first half of `measure`: the products.
  void evaluate(const Vector<T>& x, const Vector<T>& w) {
    p_.Q.multiply(x.data(), hessian_product.data());
    p_.multiply_rows(x, values);
    set_zero(gradient);
    p_.add_transposed_rows(w, gradient);
    T dual_size{};
    for (int j = 0; j < p_.shape.variables; ++j) {
      dual_size = max(max(max(abs(hessian_product[j]), abs(p_.q[j])), abs(gradient[j])), dual_size);
      gradient[j] += hessian_product[j] + p_.q[j];
    }
    dual_size_ = dual_size;
  }

  // The second half: the residuals of the point last evaluated. tolerance.hpp explains the allowances.
  Residuals<T> judge(const Vector<T>& x, const Vector<T>& w, const Tolerance& tolerance) const {
    // The duality gap x'Qx + q'x + support is summed as x'gradient + w'slack, whose terms are small at the end.
    const T dual_size = dual_size_;
    T size{}, quadratic{}, linear{}, signed_gap{};
    for (int j = 0; j < p_.shape.variables; ++j) {
      size = max(abs(x[j]), size);
      quadratic += x[j] * hessian_product[j];
      linear += x[j] * p_.q[j];
      signed_gap += x[j] * gradient[j];
    }

    const bool is_default = tolerance.is_default;
    const RowTolerance<M> row_tolerance(p_, tolerance, size);
    const T length = usual_length(p_, size), extent = size + p_.origin_size;
    const T at_limit = kAccuracy * min(size, length) + kRowRounding * extent;
    T primal{}, excess{}, support_size{}, support_squares{}, largest_multiplier{}, multipliers{}, complementarity{};
    for (int i = 0; i < p_.shape.rows; ++i) {
      T violation = max(values[i] - p_.upper[i], p_.lower[i] - values[i]);
      if constexpr (kWidth<T> == 1) {
        if (violation <= 0 && w[i] == 0) continue;
      }
      if (p_.is_elastic) {
        // A row far from giving way is judged as a hard one, since a large penalty would magnify its rounding.
        const Mask<T> pays = 2 * abs(w[i]) >= p_.penalty[i];
        const T price = pays ? p_.penalty[i] * max(violation, T{}) : T{};
        signed_gap += price, support_size += price;
        const T room = max(p_.penalty[i] * (1 - kDualRounding) - abs(w[i]), T{});
        complementarity += pays ? room * max(violation - at_limit, T{}) : T{};
        violation = pays ? T{} : violation;
      }
      primal = max(violation * p_.row_unit[i], primal);
      excess = max(row_tolerance.excess(i, violation), excess);
      const T limit = w[i] == 0 ? T{} : w[i] > 0 ? p_.upper[i] : p_.lower[i], product = w[i] * (limit - values[i]);
      signed_gap += product;
      complementarity += p_.is_equality(i) ? T{} : max(product - abs(w[i]) * at_limit, T{});
      support_size += abs(w[i] * limit), multipliers += abs(w[i]) * p_.row_scale[i];
      support_squares += (w[i] * limit) * (w[i] * limit);
      largest_multiplier = max(abs(w[i]), largest_multiplier);
    }

    const T terms = p_.largest_curvature * extent + largest_multiplier, least_unit = splat<T>(is_default);
    const T rounding = (is_default ? kDualRoundings * tolerance.precision : 0) * terms;
    const double most = std::max(std::min(kMostWidening * tolerance.relative, kWidestTolerance), tolerance.relative);
    const T dual_allowance = min(tolerance.relative * dual_size + rounding, most * dual_size) +
                             kDualRounding * p_.largest_curvature * p_.origin_size;
    T dual{}, scaled_dual{};
    for (int j = 0; j < p_.shape.variables; ++j) {
      const T unit = p_.column_unit[j] * p_.cost_unit;
      dual = max(abs(gradient[j]) * unit, dual), scaled_dual = max(abs(gradient[j]), scaled_dual);
      excess = max((abs(gradient[j]) + kDualCheckRounding * kEpsilon * largest_multiplier - dual_allowance) *
                       max(unit, least_unit),
                   excess);
    }

    const T gap = abs(signed_gap);
    const T gap_size = max(max(quadratic, abs(linear)), support_size);
    // Limits that conflict by their rounding leave a gap of that times the multipliers.
    const T inherited = multipliers * p_.limit_rounding + largest_multiplier * kRowRounding * p_.origin_size;
    const T gap_allowance = min(tolerance.relative * gap_size + rounding * size, most * gap_size) + inherited;
    const T large_terms = max(2 * abs(quadratic) + abs(linear), 3 * sqrt(support_squares));
    const T doubt = kGapCheckRounding * kEpsilon *
                    std::min(1.0, kCheckRoundingPerRoot * std::sqrt(p_.shape.variables)) * large_terms;
    excess = max((gap + doubt - gap_allowance) * max(p_.cost_unit, least_unit), excess);
    T error = excess / tolerance.absolute;

    if (is_default) {
      // Along a flat direction, the rounding of the user's data is a gradient that no x can cancel.
      const T usual = usual_gradient(p_, length),
              unbalanced = tolerance.precision * (p_.largest_curvature * extent + usual);
      const T noise = kDualRounding * terms + (p_.smallest_curvature == 0 ? unbalanced : T{});
      const T worst = max(scaled_dual - noise, complementarity / length);
      error = max(worst / (kAccuracy * usual), error);
    }
    // A NaN or an overflow anywhere in the point reaches the gap.
    return {primal, dual, gap * p_.cost_unit, gap < kInfinity ? error : splat<T>(kInfinity)};
  }

  // Whether dw, a change of the multipliers, is a Farkas certificate: [C; I]' dw = 0, and dw' limits < 0.
  // Entries of dw that belong to an infinite or elastic limit are cleared.
  Mask<T> proves_infeasible(Vector<T>& dw, const Vector<T>& x, const Tolerance& tolerance) {
    T support{}, noise{};
    const T size = max_norm(x);
    for (int i = 0; i < p_.shape.rows; ++i) {
      const T inherited = p_.limit_rounding * p_.row_scale[i] + kRowRounding * p_.origin_size;
      const T term = support_term(i, dw[i]);
      const Mask<T> finite = (abs(term) < kInfinity) & p_.is_hard(i);
      dw[i] = finite ? dw[i] : T{};
      support += finite ? term : T{};
      noise += finite ? accuracy(tolerance) * (abs(term) + abs(dw[i]) * size) + abs(dw[i]) * inherited : T{};
    }
    const Mask<T> separates = -support > noise;
    if (!any(separates)) return separates;
    set_zero(per_variable_);
    p_.add_transposed_rows(dw, per_variable_);
    const T leak = max_norm(per_variable_) - kCertificateAccuracy * max_norm(dw);
    return separates & (-support > kFarkasRadius * (1 + size) * leak);
  }

  // Whether the cost falls for ever along dx, with no limit in the way.
  Mask<T> proves_unbounded(const Vector<T>& dx, const Tolerance& tolerance) {
    const T length = max_norm(dx), q_norm = max_norm(p_.q);
    T descent = -dot(p_.q, dx);
    const Mask<T> may_be = ((descent > 0) & (p_.smallest_curvature == 0)) | (splat<T>(p_.is_indefinite) > 0);
    if (!any(may_be)) return may_be;
    p_.Q.multiply(dx.data(), per_variable_.data());
    p_.multiply_rows(dx, per_row_);
    T blocked{};
    for (int i = 0; i < p_.shape.rows; ++i) {
      const T up = p_.upper[i] < kInfinity ? per_row_[i] : T{}, down = p_.lower[i] > -kInfinity ? -per_row_[i] : T{};
      const T outwards = max(max(up, down), T{});
      blocked = p_.is_hard(i) ? max(outwards, blocked) : blocked;
      descent -= p_.is_hard(i) ? T{} : p_.penalty[i] * outwards;
    }
    const Mask<T> flat = max_norm(per_variable_) <= accuracy(tolerance) * p_.largest_curvature * length;
    const Mask<T> bends_down =
        (splat<T>(p_.is_indefinite) > 0) &
        (dot(dx, per_variable_) < -kLeastNegativeCurvature * p_.convexity_shift * length * length);
    return may_be &
           ((flat & (descent > kLeastDescent * length * q_norm) & (blocked * q_norm <= kMostBlocking * descent)) |
            (bends_down & (blocked <= kMostConcaveBlocking * length)));
  }

  // Replaces the point of an infeasible or unbounded problem by its certificate.
  void certify(Mask<T> suspect, const Vector<T>& x, const Vector<T>& dx, Vector<T>& dw, const Tolerance& tolerance,
               Solution<T>& solution) {
    if (!any(suspect)) return;
    const Mask<T> infeasible = suspect & proves_infeasible(dw, x, tolerance);
    const Mask<T> unbounded = suspect & !infeasible & proves_unbounded(dx, tolerance);
    if (any(infeasible)) report_infeasible(infeasible, dw, solution);
    if (!any(unbounded)) return;
    T norm{};
    for (int j = 0; j < p_.shape.variables; ++j) norm = max(abs(dx[j]) * p_.column_scale[j], norm);
    for (int j = 0; j < p_.shape.variables; ++j) solution.x[j] = unbounded ? dx[j] / norm : solution.x[j];
    solution.finish(unbounded, kDualInfeasible);
  }

  void report_infeasible(Mask<T> where, const Vector<T>& dw, Solution<T>& solution) const {
    T norm = splat<T>(std::numeric_limits<double>::min());
    for (int i = 0; i < p_.shape.rows; ++i) norm = max(abs(dw[i]) * p_.multiplier_unit(i), norm);
    for (int i = 0; i < p_.shape.rows; ++i) solution.w[i] = where ? dw[i] / norm : solution.w[i];
    solution.finish(where, kPrimalInfeasible);
  }

  // Ends the solve where some row can hold at no point.
  void reject_impossible_rows(const Tolerance& tolerance, Solution<T>& solution) {
    const Mask<T> impossible = solution.running() & has_impossible_row(tolerance);
    if (!any(impossible)) return;
    for (int i = 0; i < p_.shape.rows; ++i)
      per_row_[i] = (p_.row_norm[i] == 0) & p_.is_hard(i) ? p_.violation(i, T{}) : T{};
    report_infeasible(impossible, per_row_, solution);
  }

  // Where the limits of a row cross, or exclude the value of a row of zeros.
  Mask<T> has_impossible_row(const Tolerance& tolerance) const {
    Mask<T> impossible{};
    for (int i = 0; i < p_.shape.rows; ++i)
      impossible |=
          (p_.lower[i] > p_.upper[i]) | ((p_.row_norm[i] == 0) & p_.is_hard(i) &
                                         (max(p_.lower[i], -p_.upper[i]) > tolerance.absolute + p_.limit_rounding));
    return impossible;
  }

  Vector<T> hessian_product;  // Q x
  Vector<T> gradient;         // Q x + q + [C; I]' w
  Vector<T> values;           // [C; I] x

 private:
  static double accuracy(const Tolerance& tolerance) {
    return std::max(kCertificateRoundings * tolerance.precision, kCertificateAccuracy);
  }

  T support_term(int row, T multiplier) const {
    return multiplier == 0 ? T{} : multiplier * (multiplier > 0 ? p_.upper[row] : p_.lower[row]);
  }

  const Problem<M>& p_;
  Vector<T> per_variable_, per_row_;
  T dual_size_{};  // among the terms of the gradient
};

// Marks the rows that derivatives treat as active: the equalities, and those whose multiplier exceeds both their
// slack and rounding. A weakly active row therefore counts as slack.
template <class M, class T = typename M::Scalar>
void mark_active_rows(const Problem<M>& p, const Vector<T>& values, const Vector<T>& w, double negligible,
                      Vector<T>& side) {
  // A huge price, or the linear cost of a far origin, hides other multipliers only by its rounding.
  const T dual_size = max(max_norm(w), max_norm(p.q)), one = splat<T>(1);
  const T floor = max(negligible * min(dual_size, usual_gradient(p, splat<T>(kUsualSize))),
                      min(negligible, kRowRounding) * dual_size);
  for (int i = 0; i < p.shape.rows; ++i) {
    const T slack = w[i] < 0 ? values[i] - p.lower[i] : p.upper[i] - values[i], sign = w[i] < 0 ? -one : one;
    side[i] = (abs(w[i]) > max(slack, floor)) | (p.lower[i] == p.upper[i]) ? sign : T{};
    if (!p.is_elastic) continue;
    const T noise =
        negligible * min(abs(values[i]), splat<T>(kUsualSize)) + min(negligible, kRowRounding) * abs(values[i]);
    const T room = p.penalty[i] * (1 - kDualRounding) - abs(w[i]);
    side[i] = -slack > max(room, noise) ? 2 * sign : side[i];
  }
}

}  // namespace robodiff
