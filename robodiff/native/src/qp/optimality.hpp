// The tests that end a solve: residuals, and certificates of infeasibility. qp/methods/optimality.py mirrors them.
#pragma once

#include "qp/tolerance.hpp"

namespace robodiff {

template <class M>
class Optimality {
  using T = typename M::Scalar;

 public:
  explicit Optimality(const Problem<M>& problem)
      : curvature(problem.shape.variables),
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
    p_.Q.multiply(x.data(), curvature.data());
    p_.multiply_rows(x, values);
    set_zero(gradient);
    p_.add_transposed_rows(w, gradient);
    T force{};
    for (int j = 0; j < p_.shape.variables; ++j) {
      force = max(max(max(abs(curvature[j]), abs(p_.q[j])), abs(gradient[j])), force);
      gradient[j] += curvature[j] + p_.q[j];
    }
    largest_force_ = force;
  }

  // The second half: the residuals of the point last evaluated. tolerance.hpp explains the allowances.
  Residuals<T> judge(const Vector<T>& x, const Vector<T>& w, const Tolerance& tolerance) const {
    // The duality gap x'Qx + q'x + support is summed as x'gradient + w'slack, whose terms are small at the end.
    const T force = largest_force_;
    T size{}, quadratic{}, linear{}, signed_gap{};
    for (int j = 0; j < p_.shape.variables; ++j) {
      size = max(abs(x[j]), size);
      quadratic += x[j] * curvature[j];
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
        const T room = max(p_.penalty[i] * (1 - kForceRounding) - abs(w[i]), T{});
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
    const T rounding = (is_default ? 8 * tolerance.precision : 0) * terms;
    // Rounding excuses only so much: at a point that has run off to infinity it would excuse anything.
    const double most = std::max(std::min(1e3 * tolerance.relative, 1e-3), tolerance.relative);
    const T dual_allowance = min(tolerance.relative * force + rounding, most * force) +
                             kForceRounding * p_.largest_curvature * p_.origin_size;
    T dual{}, scaled_dual{};
    for (int j = 0; j < p_.shape.variables; ++j) {
      const T unit = p_.column_unit[j] * p_.cost_unit;
      dual = max(abs(gradient[j]) * unit, dual), scaled_dual = max(abs(gradient[j]), scaled_dual);
      excess = max((abs(gradient[j]) + 0.1 * kEpsilon * largest_multiplier - dual_allowance) * max(unit, least_unit),
                   excess);
    }

    const T gap = abs(signed_gap);
    const T gap_size = max(max(quadratic, abs(linear)), support_size);
    // Limits that conflict by their rounding leave a gap of that times the multipliers.
    const T inherited = multipliers * p_.limit_rounding + largest_multiplier * kRowRounding * p_.origin_size;
    const T gap_allowance = min(tolerance.relative * gap_size + rounding * size, most * gap_size) + inherited;
    // Whoever checks the gap from its large terms must find it within tolerance too, whatever their rounding.
    const T large_terms = max(2 * abs(quadratic) + abs(linear), 3 * sqrt(support_squares));
    const T doubt = 0.7 * kEpsilon * std::min(1.0, 0.1 * std::sqrt(p_.shape.variables)) * large_terms;
    excess = max((gap + doubt - gap_allowance) * max(p_.cost_unit, least_unit), excess);
    T error = excess / tolerance.absolute;

    if (is_default) {
      // Along a flat direction, the rounding of the user's data is a force that no x can balance.
      const T usual = usual_force(p_, length),
              unbalanced = tolerance.precision * (p_.largest_curvature * extent + usual);
      const T noise = kForceRounding * terms + (p_.smallest_curvature == 0 ? unbalanced : T{});
      const T worst = max(scaled_dual - noise, complementarity / length);
      error = max(worst / (kAccuracy * usual), error);
    }
    // A NaN or an overflow anywhere in the point reaches the gap.
    return {primal, dual, gap * p_.cost_unit, gap < kInfinity ? error : splat<T>(kInfinity)};
  }

  // Whether dw, a change of the multipliers, proves that no point within 1e7 times the size of x is feasible
  // (Farkas). Entries of dw that push on an infinite or elastic limit are cleared.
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
    return separates & (-support > 1e7 * (1 + size) * leak);
  }

  // Whether the cost falls for ever along dx, with no limit in the way.
  Mask<T> proves_unbounded(const Vector<T>& dx, const Tolerance& tolerance) {
    const T length = max_norm(dx), pull = max_norm(p_.q);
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
        (splat<T>(p_.is_indefinite) > 0) & (dot(dx, per_variable_) < -1e-3 * p_.convexity_shift * length * length);
    return may_be & ((flat & (descent > 1e-9 * length * pull) & (blocked * pull <= 1e-8 * descent)) |
                     (bends_down & (blocked <= 1e-10 * length)));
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
    T norm = splat<T>(1e-300);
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

  Vector<T> curvature;  // Q x
  Vector<T> gradient;   // Q x + q + [C; I]' w
  Vector<T> values;     // [C; I] x

 private:
  // A certificate need only be exact for data that differ from the user's by this fraction.
  static constexpr double kCertificateAccuracy = 1e-12;
  static double accuracy(const Tolerance& tolerance) {
    return std::max(16 * tolerance.precision, kCertificateAccuracy);
  }

  T support_term(int row, T multiplier) const {
    return multiplier == 0 ? T{} : multiplier * (multiplier > 0 ? p_.upper[row] : p_.lower[row]);
  }

  const Problem<M>& p_;
  Vector<T> per_variable_, per_row_;
  T largest_force_{};  // among the terms of the gradient
};

// Marks the rows that derivatives treat as active: the equalities, and those whose multiplier exceeds both their
// slack and rounding. A weakly active row therefore counts as slack.
template <class M, class T = typename M::Scalar>
void mark_active_rows(const Problem<M>& p, const Vector<T>& values, const Vector<T>& w, double negligible,
                      Vector<T>& side) {
  // A huge price, or the linear cost of a far origin, hides other multipliers only by its rounding.
  const T force = max(max_norm(w), max_norm(p.q)), one = splat<T>(1);
  const T floor =
      max(negligible * min(force, usual_force(p, splat<T>(kUsualSize))), min(negligible, kRowRounding) * force);
  for (int i = 0; i < p.shape.rows; ++i) {
    const T slack = w[i] < 0 ? values[i] - p.lower[i] : p.upper[i] - values[i], sign = w[i] < 0 ? -one : one;
    side[i] = (abs(w[i]) > max(slack, floor)) | (p.lower[i] == p.upper[i]) ? sign : T{};
    if (!p.is_elastic) continue;
    const T noise =
        negligible * min(abs(values[i]), splat<T>(kUsualSize)) + min(negligible, kRowRounding) * abs(values[i]);
    const T room = p.penalty[i] * (1 - kForceRounding) - abs(w[i]);
    side[i] = -slack > max(room, noise) ? 2 * sign : side[i];
  }
}

}  // namespace robodiff
