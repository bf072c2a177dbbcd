// Turns a nearly optimal interior point into an exact solution, by solving for its active set.
#pragma once

#include "kkt/refinement.hpp"
#include "qp/optimality.hpp"

namespace robodiff {

// A row near its limit can be guessed wrong, and is then corrected.
constexpr int kPolishRounds = 3, kPolishRefinements = 4;
// Beside the size of x or of the multipliers. A smaller violation, or multiplier of the wrong sign, changes no row.
constexpr double kPolishNoise = 1e-11;

template <class System>
class Polish {
  using Storage = typename System::Storage;
  using T = typename Storage::Scalar;

 public:
  Polish(const Problem<Storage>& problem, System& system)
      : p_(problem),
        refinement_(problem, system),
        optimality_(problem),
        x_(problem.shape.variables),
        w_(problem.shape.rows),
        side_(problem.shape.rows),
        minus_penalty_(problem.shape.rows) {}

  // Replaces the solution in the lanes of `todo` where the result is optimal, and returns those lanes.
  Mask<T> run(Mask<T> todo, const Tolerance& tolerance, Solution<T>& solution) {
    Mask<T> polished{};
    if (!any(todo)) return polished;
    x_ = solution.x, w_ = solution.w;
    p_.multiply_rows(x_, optimality_.values);
    mark_active_rows(p_, optimality_.values, w_, 0, side_);

    for (int round = 0; round < kPolishRounds && any(todo); ++round) {
      solve_on_active_rows(todo);
      T changes = release_rows();
      const Residuals<T> residuals = optimality_.measure(x_, w_, tolerance);
      changes += add_violated_rows();
      const Mask<T> changed = changes > 0;

      const Mask<T> optimal = todo & (residuals.error <= 1);
      const Mask<T> exact = optimal & !changed;
      solution.take(exact | (optimal & (residuals.error <= solution.residuals.error)), x_, w_, residuals);
      polished |= exact;
      todo &= changed & (changes <= System::kMostCorrections);
    }
    return polished;
  }

 private:
  // A row beyond its elastic limit has its penalty for a multiplier, which joins the linear cost.
  void solve_on_active_rows(Mask<T> todo) {
    Mask<T> any_violated{};
    for (int j = 0; j < p_.shape.variables; ++j) refinement_.r[j] = -p_.q[j];
    for (int i = 0; i < p_.shape.rows; ++i) {
      refinement_.compliance[i] = abs(side_[i]) == 1 ? T{} : splat<T>(kInfinity);
      refinement_.s[i] = side_[i] > 0 ? p_.upper[i] : p_.lower[i];
      any_violated |= abs(side_[i]) == 2;
    }
    for (int i = 0; any(any_violated) && i < p_.shape.rows; ++i)
      minus_penalty_[i] = abs(side_[i]) == 2 ? -0.5 * side_[i] * p_.penalty[i] : T{};
    if (any(any_violated)) p_.add_transposed_rows(minus_penalty_, refinement_.r);
    refinement_.solve(todo, kPolishRefinements, x_, w_);
    for (int i = 0; any(any_violated) && i < p_.shape.rows; ++i) w_[i] -= minus_penalty_[i];
  }

  // This and the next return how many rows they changed.
  T release_rows() {
    T changes{};
    const T noise = kPolishNoise * max(max_norm(w_), max_norm(p_.q));
    for (int i = 0; i < p_.shape.rows; ++i) {
      const T signed_multiplier = p_.lower[i] == p_.upper[i] ? T{} : side_[i] * w_[i];
      w_[i] = signed_multiplier < 0 ? T{} : w_[i];
      side_[i] = signed_multiplier < -noise ? T{} : side_[i];
      changes += signed_multiplier < -noise ? splat<T>(1) : T{};
      if (!p_.is_elastic) continue;
      const Mask<T> saturates = abs(w_[i]) > p_.penalty[i] + noise;
      w_[i] = clamp(w_[i], -p_.penalty[i], p_.penalty[i]);
      side_[i] = saturates ? (w_[i] > 0 ? splat<T>(2) : splat<T>(-2)) : side_[i];
      changes += saturates ? splat<T>(1) : T{};
    }
    return changes;
  }

  T add_violated_rows() {
    T changes{};
    const T noise = kPolishNoise * max_norm(x_), one = splat<T>(1);
    for (int i = 0; i < p_.shape.rows; ++i) {
      const T violation = p_.violation(i, optimality_.values[i]);
      const Mask<T> enters = (side_[i] == 0) & (abs(violation) > noise);
      side_[i] = enters ? (violation > 0 ? one : -one) : side_[i];
      changes += enters ? one : T{};
      if (!p_.is_elastic) continue;
      const T value = optimality_.values[i];
      const Mask<T> returns =
          ((side_[i] == 2) & (value < p_.upper[i] - noise)) | ((side_[i] == -2) & (value > p_.lower[i] + noise));
      side_[i] *= returns ? 0.5 * one : one;
      changes += returns ? one : T{};
    }
    return changes;
  }

  const Problem<Storage>& p_;
  Refinement<System> refinement_;
  Optimality<Storage> optimality_;
  Vector<T> x_, w_, side_, minus_penalty_;
};

}  // namespace robodiff
