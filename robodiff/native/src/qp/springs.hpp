// A short cut to the least shift, for a strictly convex cost and a factorization that is cheap to update.
//
// Keep the cost, and make each soft constraint a quadratic penalty: a spring of compliance mu. As mu falls, the
// minimiser tends to the solution of the shifted problem, and its multipliers to  w_shift / mu + w,  where w_shift are
// those of the least shift. So one run of pivots finds the active rows of both stages of recovery, and a few steps
// without the cost, on the same factorization, part them.
#pragma once

#include "qp/least_shift.hpp"

namespace robodiff {

template <class System>
class Springs {
  using Storage = typename System::Storage;
  using Search = LeastShift<System>;

 public:
  // Works on `point`, which has the cost, and hands its finding to `search`.
  Springs(const Problem<Storage>& problem, Subproblem<System>& point, Search& search)
      : multipliers(point.w.size()),
        p_(problem),
        point_(point),
        search_(search),
        pivoting_(problem, point),
        rhs_(point.x.size()),
        dx_(rhs_),
        side_(multipliers),
        weight_(multipliers),
        offset_(multipliers),
        dv_(multipliers),
        dw_(multipliers) {
    pivoting_.batch = kPivotBatch;
  }

  // After kShifted the search's point is at the least shift. Then, and after kLikelyFeasible, `point` is a warm start
  // for the method proper. kFailed decides nothing. No limits may cross.
  typename Search::Finding find(const Settings& settings, Solution<double>& solution, bool hot, bool may_be_feasible) {
    search_.start_cold(point_.x);
    if (!come_to_rest(settings, solution, hot)) return Search::kFailed;

    double shift = 0;
    for (int i = 0; i < p_.shape.rows; ++i) shift = max(abs(p_.violation(i, point_.values[i])), shift);
    if (may_be_feasible && shift <= kDoubtfulShift * max_norm(point_.x)) return Search::kLikelyFeasible;
    return drop_cost(settings, solution) ? Search::kShifted : Search::kFailed;
  }

  Vector<double> multipliers;  // where the springs last came to rest, and where a hot start begins

 private:
  // Stiff springs throw the point about, so that most pivots are undone later. Softer ones find most rows first.
  // Round zero is for a hot start, which may need only a few pivots.
  bool come_to_rest(const Settings& settings, Solution<double>& solution, bool hot) {
    const int n = p_.shape.variables;
    const double stiffest = max(kStiffSpring, kLeastSpringProduct / p_.smallest_curvature);
    const double compliances[] = {stiffest, max(kSoftSpring, stiffest), max(kMiddleSpring, stiffest), stiffest};
    set_zero(point_.centre_w);
    hot ? void(point_.w = multipliers) : void(round_ = 1);
    for (;; ++round_) {
      const bool settled = pivot(settings, solution, compliances[round_],
                                 round_ == 0 ? kHotPivots + n / 3 : kColdPivots + kColdPivotsPerVariable * n);
      multipliers = point_.w;
      if (settled && mu_ == stiffest) return round_ = 0, true;
      if (!settled && (round_ > 0 || !solution.running())) return false;
    }
  }

  bool pivot(const Settings& settings, Solution<double>& solution, double mu, int most) {
    mu_ = mu;
    for (int i = 0; i < p_.shape.rows; ++i) point_.mu[i] = mu * (search_.is_hard(i) ? kRigid : search_.point.mu[i]);
    pivoting_.start();
    for (int step = 0; step < most && may_step(settings, solution); ++step)
      if (pivoting_.step()) return true;
    return false;
  }

  // A primal active-set method on the sum of squares alone, in which the cost's curvature only damps the steps.
  bool drop_cost(const Settings& settings, Solution<double>& solution) {
    Subproblem<System>& found = search_.point;
    found.x = point_.x, found.w = point_.w, found.values = point_.values;
    for (int i = 0; i < p_.shape.rows; ++i) hold(i, found.w[i] != 0 ? std::copysign(1, found.w[i]) : p_.is_equality(i));

    double last_gradient = kInfinity;
    for (int step = 0; step < kMaxSteps && may_step(settings, solution); ++step) {
      if (!descend()) continue;
      const Stationarity measured = measure_stationarity();
      const bool slow = measured.gradient > kSlowShare * last_gradient;
      const bool stationary =
          measured.gradient <= (slow ? kFlatGradient : kSpringStationary) * measured.multiplier + measured.rounding;
      if (measured.hard_rows_hold && stationary) return hand_over(), true;
      last_gradient = measured.gradient;
      if (measured.to_release >= 0) hold(measured.to_release, 0), found.w[measured.to_release] = 0;
    }
    return false;
  }

  // A Newton step with the held rows at their limits. False if another row got in the way; it is then held too.
  bool descend() {
    Subproblem<System>& found = search_.point;
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double limit = side_[i] > 0 ? p_.upper[i] : p_.lower[i];
      offset_[i] = side_[i] == 0 ? 0 : weight_[i] * (found.values[i] - limit) - found.w[i];
    }
    set_zero(rhs_);
    p_.add_transposed_rows(found.w, rhs_);
    for (double& entry : rhs_) entry = -entry;
    point_.system.factor(point_.rho, weight_);
    point_.system.solve(rhs_, offset_, weight_, dx_, dv_, dw_);

    const double noise = kValueNoise * max_norm(found.x);
    double length = 1;
    int blocking = -1;
    for (int i = 0; i < p_.shape.rows; ++i) {
      if (side_[i] != 0 || dv_[i] == 0) continue;
      const double room = max(dv_[i] > 0 ? p_.upper[i] - found.values[i] : found.values[i] - p_.lower[i], 0.0);
      if (room + noise < length * abs(dv_[i])) length = room / abs(dv_[i]), blocking = i;
    }
    add_scaled(length, dx_.data(), found.x.data(), dx_.size());
    add_scaled(length, dv_.data(), found.values.data(), dv_.size());
    add_scaled(length, dw_.data(), found.w.data(), dw_.size());
    if (blocking >= 0) hold(blocking, std::copysign(1, dv_[blocking]));
    return blocking < 0;
  }

  struct Stationarity {
    double gradient, multiplier, rounding;  // of the sum of squares, with the hard rows' multipliers
    bool hard_rows_hold;
    int to_release;  // the held row whose multiplier is most of the wrong sign, if that accounts for the gradient; or
                     // -1
  };

  // The optimality conditions of the least shift. Leaves its multipliers in dw_.
  Stationarity measure_stationarity() {
    Subproblem<System>& found = search_.point;
    double violation = 0, shift = 0, lightest = 1, worst = 0;
    int to_release = -1;
    const double size = max_norm(found.x);
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double beyond = p_.violation(i, found.values[i]);
      const bool wrong_sign = side_[i] * found.w[i] < 0 && !p_.is_equality(i);
      if (wrong_sign && abs(found.w[i]) > worst) worst = abs(found.w[i]), to_release = i;
      if (search_.is_hard(i)) {
        dw_[i] = wrong_sign ? 0 : mu_ * found.w[i];
        violation =
            max(abs(dw_[i] == 0 ? beyond : found.values[i] - (dw_[i] > 0 ? p_.upper[i] : p_.lower[i])), violation);
      } else {
        dw_[i] = beyond / found.mu[i];
        if (p_.row_norm[i] > 0 && abs(beyond) > kShiftNoise * size)
          shift = max(abs(beyond), shift), lightest = min(1 / found.mu[i], lightest);
      }
    }
    set_zero(rhs_);
    p_.add_transposed_rows(dw_, rhs_);
    const double gradient = max_norm(rhs_);
    return {gradient, lightest * shift, kGradientNoise * lightest * size,
            violation <= kHardAccuracy * (size + kShiftInSize * shift),
            mu_ * worst > kSlowShare * gradient ? to_release : -1};
  }

  void hand_over() {
    Subproblem<System>& found = search_.point;
    const double noise = kValueNoise * max_norm(found.x);
    for (int i = 0; i < p_.shape.rows; ++i) {
      found.w[i] = abs(dw_[i]) * (search_.is_hard(i) ? 1 : found.mu[i]) > noise ? dw_[i] : 0;
      // Only the signs are worth passing on: the rest is lost in the rounding of w_shift / mu.
      point_.w[i] = p_.row_norm[i] > 0 ? kEpsilon * side_[i] : 0;
    }
    point_.x = found.x;
  }

  // The side is that of the limit: one for the upper, minus one for the lower, and zero to let go.
  void hold(int row, double side) { side_[row] = side, weight_[row] = side == 0 ? 0 : 1 / point_.mu[row]; }

  bool may_step(const Settings& settings, Solution<double>& solution) const {
    // Of a generous allowance, half is kept for the search.
    const bool overdue = solution.iterations >= std::max(kAssuredSteps, settings.max_iterations / 2);
    return !overdue && !point_.system.is_crowded() && spend_iteration(settings, solution);
  }

  // The compliance of a hard row beside that of the stiffest soft one.
  static constexpr double kRigid = 1e-20;
  // The compliances of the three rounds. The last keeps clear of the least product with the curvature.
  static constexpr double kSoftSpring = 3e-3, kMiddleSpring = 3e-5, kStiffSpring = 1e-8;
  static constexpr double kLeastSpringProduct = 10 * kLeastProduct;
  // The pivots of a round. A hot start that needs many is no better than a cold one.
  static constexpr int kHotPivots = 10, kColdPivots = 20, kColdPivotsPerVariable = 8;
  // The short cut may take this many steps, however few that leaves for the search.
  static constexpr int kAssuredSteps = 1000;
  // As kStationary, which the rounding of such stiff springs puts out of reach.
  static constexpr double kSpringStationary = 1e-10;
  // Beside the size of x, the rounding of a row's value and of the gradient.
  static constexpr double kValueNoise = 1e-12, kGradientNoise = 1e-14;

  const Problem<Storage>& p_;
  Subproblem<System>& point_;
  Search& search_;
  Pivoting<System> pivoting_;
  Vector<double> rhs_, dx_, side_, weight_, offset_, dv_, dw_;
  double mu_ = 0;
  int round_ = 0;  // of come_to_rest, which an interrupted solve resumes
};

}  // namespace robodiff
