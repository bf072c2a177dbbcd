// Finds a point that keeps the hard rows and breaks the others by the least weighted sum of squares. It is the
// proximal method with no cost, in which a soft row is a spring: a fixed penalty that is never recentred.
// qp/recovery/least_shift.py is the same procedure in JAX.
#pragma once

#include "qp/proximal.hpp"

namespace robodiff {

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
    const int most = System::kUpdatesCheaply ? 20 + 4 * p_.shape.variables : 3;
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

      double violation = 0, stretch = 0, move = 0, lightest = 1, push = 0;
      for (int i = 0; i < p_.shape.rows; ++i) {
        const double beyond = abs(p_.violation(i, point.values[i]));
        dw_[i] = is_hard(i) ? point.w[i] - point.centre_w[i] : 0;
        if (is_hard(i)) violation = max(max(beyond, mu_ * abs(dw_[i])), violation);
        if (!is_hard(i)) stretch = max(beyond, stretch);
        if (!is_hard(i) && beyond > 0 && p_.row_norm[i] > 0)
          lightest = min(1 / point.mu[i], lightest), push = max(beyond, push);
      }
      for (int j = 0; j < p_.shape.variables; ++j) move = max(abs(point.x[j] - point.centre_x[j]), move);
      const double size = max_norm(point.x) + 1e-3 * stretch;
      const bool hard_rows_hold = violation <= max(1e-11, 16 * (settings.tolerance.precision - kEpsilon)) * size;
      // rho * move is the gradient of the sum of squares. Directions in which that is too flat to converge quickly
      // are left to the cost: in a control problem, they are late inputs with a vanishing say in the shift.
      const double gradient = point.rho * move, noticeable = lightest * push;
      point.negligible = 1e-20 * noticeable * push;
      const bool slow = move > 0.1 * last_move;
      const bool flat = gradient <= 1e-6 * noticeable;
      const bool stationary = move <= 1e-12 * size || gradient <= 1e-12 * noticeable || (flat && (slow || !settled));
      if (may_be_feasible && max(violation, stretch) <= 1e-5 * size) return kLikelyFeasible;
      if (hard_rows_hold && (stationary || stretch <= 1e-10 * size)) return kShifted;
      if (may_be_feasible && point.rho < 1e-8 && !stationary) return kLikelyFeasible;
      if (!hard_rows_hold && optimality_.proves_infeasible(dw_, point.x, settings.tolerance))
        optimality_.report_infeasible(true, dw_, solution);
      if (!solution.running()) return kFailed;

      if (settled) {
        // Rounding bounds the product of rho and mu, so the residual that lags gets the stronger pull.
        double rho = !flat && (slow || point.rho > 2e-5) ? max(0.01 * point.rho, 1e-13) : point.rho;
        double mu = max(0.01 * mu_, min(mu_, 1e-5));
        if (!hard_rows_hold && violation > 0.1 * last_violation && mu == mu_) {
          mu = max(0.01 * mu, 1e-12);
          if (flat || violation > 1e-6 * size) rho = max(rho, kLeastProduct / mu);
        }
        set_penalties(rho, max(mu, min(0.01 * kLeastProduct / rho, 1e-3)));
      }
      last_violation = violation, last_move = move;
      recentre();
    }
  }

  bool is_hard(int row) const { return weights_[row] == kInfinity; }

  // A row's multiplier in the user's units: for a soft row, its weight times its shift.
  double shift_multipliers(int row) const { return point.w[row] * heaviest_ * p_.row_scale[row]; }

  Subproblem<System> point;

 private:
  static constexpr double kFirstSearchRho = 1e-3;  // with no cost, rho is all the curvature there is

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
