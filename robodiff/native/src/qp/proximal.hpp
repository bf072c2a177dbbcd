// The proximal method of multipliers, over any linear solver. qp/methods/proximal.py is the same method in JAX.
#pragma once

#include <utility>

#include "qp/equilibration.hpp"
#include "qp/optimality.hpp"
#include "qp/pivoting.hpp"
#include "qp/settings.hpp"

namespace robodiff {

// Below these, mu drowns in the rounding of a row's value, and mu times the curvature in that of a factorization.
constexpr double kLeastMu = 1e-10, kLeastProduct = 1e-13;

// A subproblem that takes more steps than this is given up, and the next starts from where it got to.
constexpr int kMaxSteps = 50;

// On degenerate rows, polishing can trade a small residual for a larger one that is also within tolerance. An optimal
// point is not replaced by one whose largest residual is this many times its own.
constexpr double kNotablyWorse = 2;

// Counts the Newton steps of one solve, and ends the solution when they or the time run out.
inline bool spend_iteration(const Settings& settings, Solution<double>& solution) {
  if (solution.iterations >= settings.max_iterations) {
    solution.status = kMaxIter;
  } else if (settings.deadline.passed()) {
    solution.status = kTimeLimit;
  } else {
    solution.iterations += 1;
  }
  return solution.running();
}

template <class System>
class Proximal {
  using Storage = typename System::Storage;

 public:
  // For recovery's sake a solve can return, still running, when its multipliers stop converging.
  enum Patience {
    kToTheEnd,
    kUntilStuck,         // only once the penalties are as stiff as they can be
    kKnownFeasible,      // once they are stiff; nor is the problem ever called infeasible
    kSuspectInfeasible,  // at the first hint
  };

  explicit Proximal(const Problem<Storage>& problem)
      : point(problem, true),
        p_(problem),
        optimality_(problem),
        pivoting_(problem, point),
        dx_(point.x.size()),
        dw_(point.w.size()),
        last_x_(point.x.size()) {}

  // Forgets the point and the penalties.
  void start_cold() {
    set_zero(point.x), set_zero(point.w);
    reset_penalties();
    warm_ = false;
    // Pivoting from nothing is also the quicker way to the optimum of a strictly convex cost.
    if (System::kUpdatesCheaply && is_definite()) start_warm();
    // The origin can be a saddle point, which only a start off every axis of symmetry will leave.
    for (int j = 0; p_.is_indefinite && j < p_.shape.variables; ++j) point.x[j] = 1e-2 * std::sin(1.0 + j * j);
  }

  // Continues from what is in `point`, expecting its active set to be nearly right.
  void start_warm() {
    reset_penalties();
    set_mu(final_mu());
    warm_ = true;
  }

  // Carries a solution across `reload`, which may change the problem's scales.
  template <class Reload>
  void keep_start_across(Reload reload) {
    const bool was_warm = warm_;
    for (int j = 0; j < p_.shape.variables; ++j) dx_[j] = point.x[j] * p_.column_scale[j];
    for (int i = 0; i < p_.shape.rows; ++i) dw_[i] = point.w[i] * p_.multiplier_unit(i);
    reload();
    if (!was_warm) return;
    for (int j = 0; j < p_.shape.variables; ++j) point.x[j] = dx_[j] * p_.column_unit[j];
    for (int i = 0; i < p_.shape.rows; ++i) point.w[i] = dw_[i] / p_.multiplier_unit(i);
    std::isfinite(dot(point.x, point.x) + dot(point.w, point.w)) ? start_warm() : start_cold();
  }

  void solve(const Settings& settings, Solution<double>& solution, Patience patience = kToTheEnd) {
    if (!std::exchange(interrupted_, false)) {
      recentre();
      const bool settled = pivot(settings, patience, solution);
      if (settled && must_keep_limits(settings)) pivoting_.remove_bias();
      if (settled && record(settings, solution) && is_precise(settings.polish)) return succeed(solution);
      if (!solution.running()) return record(settings, solution), interrupt(settings, solution);
      if (settled) {
        recentre();
      } else if (warm_) {
        if (patience == kSuspectInfeasible && System::kUpdatesCheaply) return;
        set_mu(first_mu());
        point.w = point.centre_w;
      }
    }

    double last_violation = kInfinity, last_drift = kInfinity;
    momentum_steps_ = 0;
    while (true) {
      const bool was_optimal = solution.residuals.error <= 1;
      const bool settled = minimise(settings, solution);
      const bool optimal = record(settings, solution);
      if (was_optimal ||
          (optimal && (is_precise(settings.polish || must_keep_limits(settings)) || !solution.running())))
        return succeed(solution);
      if (!solution.running()) return interrupt(settings, solution);

      for (int j = 0; j < p_.shape.variables; ++j) dx_[j] = point.x[j] - point.centre_x[j];
      for (int i = 0; i < p_.shape.rows; ++i) dw_[i] = point.w[i] - point.centre_w[i];
      const double violation = mu_ * max_norm(dw_), drift = point.rho * max_norm(dx_);
      const bool primal_stall = !optimal && violation > 0.5 * last_violation,
                 dual_stall = !optimal && drift > 0.1 * last_drift;
      if (patience == kSuspectInfeasible && (primal_stall || violation > sqrt(mu_) * max_norm(point.x))) return;
      const bool is_close = patience != kKnownFeasible || violation <= kCloseToLimits * max_norm(point.x);
      const double stiff_mu = patience != kUntilStuck && is_close ? 1e-6 : 1e-9;
      if (patience != kToTheEnd && primal_stall && violation > drift && mu_ <= stiff_mu) return;
      if (patience == kKnownFeasible) set_zero(dw_);
      optimality_.certify(primal_stall || dual_stall, point.x, dx_, dw_, settings.tolerance, solution);
      if (!solution.running()) return;

      const bool crawling = settled && mu_ == final_mu() && abs(violation - last_violation) < 0.01 * violation;
      if (settled) {
        // Rounding bounds the product of rho and mu, so the residual that lags gets the stronger pull.
        if (dual_stall && drift > violation) point.rho = max(0.01 * point.rho, least_rho());
        if (primal_stall && violation > drift && mu_ == final_mu() && mu_ > 10 * kLeastMu)
          point.rho = max(100 * point.rho, kFirstRho);
        set_mu(max(0.01 * mu_, final_mu()));
      }
      last_violation = crawling ? kInfinity : violation, last_drift = drift;
      recentre();
      if (crawling) leap();
      if (p_.is_indefinite) add_momentum();
    }
  }

  Subproblem<System> point;

 private:
  static constexpr double kFirstRho = 1e-6;
  // Relative to x. A feasible problem that is further from its limits than this is given the stiffest penalties.
  static constexpr double kCloseToLimits = 1e-7;

  bool is_definite() const { return p_.smallest_curvature > 0; }
  double least_rho() const { return p_.convexity_shift + (is_definite() ? 0 : 1e-11); }
  double final_mu() const { return max(kLeastMu, kLeastProduct / (p_.smallest_curvature + point.rho)); }
  double first_mu() const { return max(1e-2, final_mu()); }

  void reset_penalties() {
    point.rho = p_.convexity_shift + (is_definite() ? 0 : kFirstRho);
    mu_ = 0, interrupted_ = false;
    set_mu(first_mu());
  }

  void set_mu(double mu) {
    if (mu != mu_) std::fill(point.mu.begin(), point.mu.end(), mu_ = mu);
  }

  void recentre() { point.centre_x = point.x, point.centre_w = point.w; }

  // Solves the first subproblem of a warm start, unless that takes too long or the penalties are far from holding.
  // From cold it only finds the minimiser on the equalities.
  bool pivot(const Settings& settings, Patience patience, Solution<double>& solution) {
    const int most = !warm_ ? 1 : System::kUpdatesCheaply ? 20 + 4 * p_.shape.variables : 3;
    pivoting_.start();
    // What a good guess lacks is mostly neighbours of one row, and that row alone mends them.
    const bool good_guess = pivoting_.has_active_rows() && patience != kKnownFeasible;
    pivoting_.batch = System::kUpdatesCheaply && !good_guess ? kPivotBatch : 1;
    for (int step = 0; step < most && spend_iteration(settings, solution); ++step) {
      if (pivoting_.step()) return true;
      if (patience == kSuspectInfeasible && mu_ * pivoting_.largest_multiplier > 1e-4 * max_norm(point.x)) break;
    }
    p_.multiply_rows(point.x, point.values);
    return false;
  }

  bool minimise(const Settings& settings, Solution<double>& solution) {
    point.restart();
    bool settled = false;
    for (int step = 0; step < kMaxSteps && !settled && spend_iteration(settings, solution); ++step)
      settled = point.step();
    point.project_multipliers();
    return settled;
  }

  // On dependent rows the multipliers can crawl along a line, with x at rest, until one reaches its end. Go ahead.
  void leap() {
    double length = kInfinity;
    for (int i = 0; i < p_.shape.rows; ++i)
      if (dw_[i] != 0 && !p_.is_equality(i))
        length =
            min((point.w[i] * dw_[i] < 0 ? abs(point.w[i]) : p_.penalty[i] - abs(point.w[i])) / abs(dw_[i]), length);
    if (length < kInfinity) add_scaled(min(length, 100.0), dw_.data(), point.centre_w.data(), p_.shape.rows);
  }

  // The large rho that an indefinite Q needs makes short steps. Nesterov's momentum lengthens them, and is dropped
  // whenever a step turns against it.
  void add_momentum() {
    double agreement = 0;
    for (int j = 0; j < p_.shape.variables; ++j) agreement += dx_[j] * (point.x[j] - last_x_[j]);
    momentum_steps_ = agreement > 0 ? momentum_steps_ + 1 : 1;
    const double share = (momentum_steps_ - 1.0) / (momentum_steps_ + 2);
    for (int j = 0; j < p_.shape.variables; ++j) point.centre_x[j] += share * (point.x[j] - last_x_[j]);
    last_x_ = point.x;
  }

  // Keeps the point if it is the best so far. True if it is optimal.
  bool record(const Settings& settings, Solution<double>& solution) {
    latest_ = optimality_.measure(point.x, point.w, settings.tolerance);
    point.values = optimality_.values;
    const auto largest = [](const Residuals<double>& r) { return max(max(r.primal, r.dual), r.gap); };
    const Residuals<double>& best = solution.residuals;
    const bool spoils = best.error <= 1 && largest(latest_) > kNotablyWorse * largest(best);
    solution.take(latest_.error <= best.error && latest_.error < kInfinity && !spoils, point.x, point.w, latest_);
    return latest_.error <= 1;
  }

  // Polishing is one more subproblem, which takes a point that is just within tolerance to nearly full precision.
  bool is_precise(bool polish) const { return !polish || max(latest_.primal, latest_.dual) <= 1e-13; }

  // A controller starts its next step from this plan. If that were only just within tolerance, the next problem could
  // be just infeasible.
  bool must_keep_limits(const Settings& settings) const { return p_.is_centred && settings.tolerance.is_default; }

  // The next solve will go on with this subproblem. Its start may still be the best point.
  void interrupt(const Settings& settings, Solution<double>& solution) {
    interrupted_ = true;
    const Residuals<double> at_centre = optimality_.measure(point.centre_x, point.centre_w, settings.tolerance);
    solution.take(at_centre.error < solution.residuals.error, point.centre_x, point.centre_w, at_centre);
  }

  void succeed(Solution<double>& solution) {
    solution.status = kSolved;
    set_mu(final_mu());
    warm_ = true;
  }

  const Problem<Storage>& p_;
  Optimality<Storage> optimality_;
  Pivoting<System> pivoting_;
  Vector<double> dx_, dw_, last_x_;
  int momentum_steps_ = 0;
  Residuals<double> latest_{};
  double mu_ = 0;
  bool warm_ = false, interrupted_ = false;
};

}  // namespace robodiff
