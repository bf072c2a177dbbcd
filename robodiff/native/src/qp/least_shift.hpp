// The least shift (section 6.2.2 of Bambade's thesis on ProxQP):
//   minimise  sum of weight * shift^2 / 2  with  lower <= [C; I] x - shift <= upper,  and no shift on a hard row.
// It is the proximal method with no cost. A soft constraint is a quadratic penalty there, with mu = 1 / weight, and is
// never recentred. qp/recovery/least_shift.py is its twin in JAX.
#pragma once

#include "qp/proximal.hpp"

namespace robodiff {

// Lengths are beside the size of x, and this share of the shift, which gives a size where x is zero.
constexpr double kShiftInSize = 1e-3;
// Hard rows hold to the first, or to so many roundings of the user's type.
constexpr double kHardAccuracy = 1e-11, kHardRoundings = 16;
// A shift below the first is none. One below the second is handed back, in case the problem is feasible.
constexpr double kNoShift = 1e-10, kDoubtfulShift = 1e-5;
// A row whose shift is below this has not moved: that is the rounding of its value.
constexpr double kShiftNoise = 1e-11;
// Of the gradient of the sum of squares, beside the lightest row's multiplier. Below the first the sum is flat: what is
// slow to converge is then left to the cost, such as a plan's late inputs. Below the second, as for a step, it is done.
constexpr double kFlatGradient = 1e-6, kStationary = 1e-12;
// A residual is slow if an outer iteration leaves more than this share of it.
constexpr double kSlowShare = 0.1;

template <class System>
class LeastShift {
  using Storage = typename System::Storage;

 public:
  enum Finding { kFailed, kLikelyFeasible, kShifted };

  LeastShift(const Problem<Storage>& problem, const Vector<double>& weights)
      : point(problem, false),
        p_(problem),
        weights_(weights),
        optimality_(problem),
        pivoting_(problem, point),
        dw_(point.w.size()) {
    point.alpha = 1;
  }

  void start_cold(const Vector<double>& x) {
    point.x = x;
    set_zero(point.w);
    p_.multiply_rows(point.x, point.values);
    set_penalties(kFirstSearchRho, kFirstMu);
    recentre();
    point.negligible = 0;
  }

  // Goes on from the last search. The limits must not cross.
  void start_hot(const Settings& settings, Solution<double>& solution) {
    recentre();
    point.negligible = 0;
    pivoting_.start();
    const int most = most_pivots<System>(p_.shape);
    bool settled = false;
    for (int step = 0; step < most && !settled && spend_iteration(settings, solution); ++step)
      settled = pivoting_.step();
    if (settled) return;
    p_.multiply_rows(point.x, point.values);
    set_penalties(kFirstSearchRho, kFirstMu);
  }

  // After kFailed the solution's status says why. The search is slow to reach a shift of exactly zero, so if the
  // problem `may_be_feasible` it hands a very small one back for the method proper to decide.
  Finding search(const Settings& settings, Solution<double>& solution, bool may_be_feasible) {
    for (double last_violation = kInfinity, last_move = kInfinity;;) {
      point.restart();
      bool settled = false;
      for (int step = 0; step < kMaxSteps && !settled && spend_iteration(settings, solution); ++step) {
        settled = point.step();
      }
      point.project_multipliers();
      p_.multiply_rows(point.x, point.values);

      double violation = 0, shift = 0, move = 0, lightest = 1, movable_shift = 0;
      for (int i = 0; i < p_.shape.rows; ++i) {
        const double beyond = abs(p_.violation(i, point.values[i]));
        dw_[i] = is_hard(i) ? point.w[i] - point.centre_w[i] : 0;
        if (is_hard(i)) violation = max(max(beyond, mu_ * abs(dw_[i])), violation);
        if (!is_hard(i)) shift = max(beyond, shift);
        if (!is_hard(i) && beyond > 0 && p_.row_norm[i] > 0)
          lightest = min(1 / point.mu[i], lightest), movable_shift = max(beyond, movable_shift);
      }
      for (int j = 0; j < p_.shape.variables; ++j) move = max(abs(point.x[j] - point.centre_x[j]), move);

      // By the subproblem's optimality, the gradient of the sum of squares is rho (x - x0).
      const double size = max_norm(point.x) + kShiftInSize * shift;
      const double gradient = point.rho * move, multiplier = lightest * movable_shift;
      const double accuracy = max(kHardAccuracy, kHardRoundings * (settings.tolerance.precision - kEpsilon));
      const bool hard_rows_hold = violation <= accuracy * size;
      const bool slow = move > kSlowShare * last_move, flat = gradient <= kFlatGradient * multiplier;
      const bool stationary =
          move <= kStationary * size || gradient <= kStationary * multiplier || (flat && (slow || !settled));
      point.negligible = kNegligibleGain * multiplier * movable_shift;
      if (may_be_feasible && max(violation, shift) <= kDoubtfulShift * size) return kLikelyFeasible;
      if (hard_rows_hold && (stationary || shift <= kNoShift * size)) return kShifted;
      if (may_be_feasible && point.rho < kDoubtfulRho && !stationary) return kLikelyFeasible;
      if (!hard_rows_hold && optimality_.proves_infeasible(dw_, point.x, settings.tolerance))
        optimality_.report_infeasible(true, dw_, solution);
      if (!solution.running()) return kFailed;

      const bool hard_rows_lag = !hard_rows_hold && violation > kSlowShare * last_violation;
      if (settled) advance_penalties(slow, flat, hard_rows_lag, violation > kLargeViolation * size);
      last_violation = violation, last_move = move;
      recentre();
    }
  }

  bool is_hard(int row) const { return weights_[row] == kInfinity; }

  // A row's multiplier in the user's units: for a soft row, its weight times its shift.
  double shift_multipliers(int row) const { return point.w[row] * heaviest_ * p_.row_scale[row]; }

  Subproblem<System> point;

 private:
  // With no cost, rho is all the curvature there is. It falls to the second at once, and further only if x is slow.
  static constexpr double kFirstSearchRho = 1e-3, kUsualSearchRho = 2e-5;
  // A search that is still moving at this rho is most likely creeping towards a shift of zero.
  static constexpr double kDoubtfulRho = 1e-8;
  // The compliance of the hard rows: as a rule, when they lag, and the most that a small rho may force on them.
  static constexpr double kUsualSearchMu = 1e-5, kLeastSearchMu = 1e-12, kMostSearchMu = 1e-3;
  // Hard rows that are violated by more than this take precedence over the sum of squares.
  static constexpr double kLargeViolation = 1e-6;
  // Beside the sum of squares, a decrease that is not worth a step.
  static constexpr double kNegligibleGain = 1e-20;

  // Rounding bounds the product of rho and mu, so the residual that lags gets the smaller one.
  void advance_penalties(bool slow, bool flat, bool hard_rows_lag, bool violation_is_large) {
    double rho = !flat && (slow || point.rho > kUsualSearchRho) ? max(kFall * point.rho, kLeastProduct) : point.rho;
    double mu = max(kFall * mu_, min(mu_, kUsualSearchMu));
    if (hard_rows_lag && mu == mu_) {
      mu = max(kFall * mu, kLeastSearchMu);
      if (flat || violation_is_large) rho = max(rho, kLeastProduct / mu);
    }
    set_penalties(rho, max(mu, min(kFall * kLeastProduct / rho, kMostSearchMu)));
  }

  void set_penalties(double rho, double mu) {
    const auto scaled_weight = [&](int i) { return weights_[i] * p_.row_unit[i] * p_.row_unit[i]; };
    heaviest_ = 0;
    for (int i = 0; i < p_.shape.rows; ++i)
      if (!is_hard(i) && p_.row_norm[i] > 0) heaviest_ = max(scaled_weight(i), heaviest_);
    if (heaviest_ == 0) heaviest_ = 1;
    for (int i = 0; i < p_.shape.rows; ++i) point.mu[i] = is_hard(i) ? mu : heaviest_ / scaled_weight(i);
    point.rho = rho, mu_ = mu;
  }

  void recentre() {
    point.centre_x = point.x;
    for (int i = 0; i < p_.shape.rows; ++i) point.centre_w[i] = is_hard(i) ? point.w[i] : 0;
  }

  const Problem<Storage>& p_;
  const Vector<double>& weights_;
  Optimality<Storage> optimality_;
  Pivoting<System> pivoting_;
  Vector<double> dw_;
  double heaviest_ = 1, mu_ = 0;
};

}  // namespace robodiff
