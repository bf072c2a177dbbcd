// Solves the KKT system [Q R'; R -D] [x; w] = [r; s] to full accuracy, where R = [C; I] and D >= 0 is diagonal. A row
// with infinite D is left out. Polishing and derivatives both come down to this system.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// Rows can be made stiff only as far as their rounding leaves the curvature of Q intact. So their compliance delta
// times the least curvature is the first of these, with delta between the other two.
constexpr double kRefinementProduct = 1e-12, kLeastKernelDelta = 1e-10, kMostRefinementDelta = 3e-8;
// The proximal term for a singular Q.
constexpr double kRefinementRho = 1e-9;
// What a step in w counts for. Dependent rows turn their rounding, over delta, into a harmless drift of the
// multipliers.
constexpr double kMultiplierImportance = 1e-3;
// The relative error at which refinement ends.
constexpr double kRefinementAccuracy = 1e-13;

template <class M, class T = typename M::Scalar>
T refinement_delta(const Problem<M>& p) {
  return clamp(kRefinementProduct / p.smallest_curvature, splat<T>(kLeastKernelDelta), splat<T>(kMostRefinementDelta));
}

template <class M, class T = typename M::Scalar>
T refinement_rho(const Problem<M>& p) {
  return p.convexity_shift + (p.smallest_curvature > 0 ? T{} : splat<T>(kRefinementRho));
}

template <class System>
class Refinement {
  using Storage = typename System::Storage;
  using T = typename Storage::Scalar;

 public:
  Refinement(const Problem<Storage>& problem, System& system)
      : compliance(problem.shape.rows),
        r(problem.shape.variables),
        s(problem.shape.rows),
        p_(problem),
        system_(system),
        weight_(s.size()),
        rhs_(r.size()),
        offset_(s.size()),
        dx_(r.size()),
        dv_(s.size()),
        dw_(s.size()) {}

  // Improves x and w in the lanes of `todo`, by proximal steps: where the solution is not unique, the one near
  // the start is found. True where the steps died out.
  Mask<T> solve(Mask<T> todo, int max_steps, Vector<T>& x, Vector<T>& w) {
    const T delta = refinement_delta(p_);
    for (int i = 0; i < p_.shape.rows; ++i) {
      weight_[i] = 1 / (compliance[i] + delta);
      w[i] = todo & (weight_[i] == 0) ? T{} : w[i];
    }
    system_.factor(refinement_rho(p_), weight_);

    T last_step{};
    for (int step = 0; step < max_steps && any(todo); ++step) {
      p_.Q.multiply(x.data(), rhs_.data());
      p_.add_transposed_rows(w, rhs_);
      p_.multiply_rows(x, dv_);
      for (int j = 0; j < p_.shape.variables; ++j) rhs_[j] = r[j] - rhs_[j];
      for (int i = 0; i < p_.shape.rows; ++i)
        offset_[i] = weight_[i] == 0 ? T{} : weight_[i] * (dv_[i] - compliance[i] * w[i] - s[i]);
      system_.solve(rhs_, offset_, weight_, dx_, dv_, dw_);

      T length{}, size{};
      const auto advance = [&](const Vector<T>& change, Vector<T>& point, double importance) {
        for (size_t i = 0; i < point.size(); ++i) {
          point[i] += todo ? change[i] : T{};
          length = max(importance * abs(change[i]), length);
          size = max(abs(point[i]), size);
        }
      };
      advance(dx_, x, 1);
      advance(dw_, w, kMultiplierImportance);
      // Convergence is linear, so the last two steps predict the error that remains.
      todo &= !(length * length <= kRefinementAccuracy * size * max(last_step, length));
      last_step = length;
    }
    return !todo;
  }

  Vector<T> compliance, r, s;  // D and the right-hand side

 private:
  const Problem<Storage>& p_;
  System& system_;
  Vector<T> weight_, rhs_, offset_, dx_, dv_, dw_;
};

}  // namespace robodiff
