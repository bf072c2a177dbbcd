// The proximal method of multipliers, over any linear solver (Bambade's thesis on ProxQP, section 4.1.1).
// qp/methods/proximal.py is its twin in JAX.
//
// Each outer iteration minimises the augmented Lagrangian of semismooth_newton.hpp about a centre (x0, w0):
//   Q x + q + [C; I]' w + rho (x - x0) = 0,   w = (excess of [C; I] x + mu w0 beyond the limits) / mu,
// and then makes that minimiser the centre. Where the centre no longer moves, these are the KKT conditions.
#pragma once

#include <utility>

#include "qp/equilibration.hpp"
#include "qp/extrapolation.hpp"
#include "qp/optimality.hpp"
#include "qp/patience.hpp"
#include "qp/pivoting.hpp"
#include "qp/settings.hpp"

namespace robodiff {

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
  explicit Proximal(const Problem<Storage>& problem)
      : point(problem, true),
        p_(problem),
        optimality_(problem),
        pivoting_(problem, point),
        penalties_(problem, point),
        momentum_(point.x.size()),
        dx_(point.x.size()),
        dw_(point.w.size()) {}

  // Forgets the point and the penalties.
  void start_cold() {
    set_zero(point.x), set_zero(point.w);
    penalties_.reset();
    warm_ = interrupted_ = false;
    // Pivoting from nothing is also the quicker way to the optimum of a strictly convex cost.
    if (System::kUpdatesCheaply && p_.smallest_curvature > 0) start_warm();
    // The origin can be a saddle point, which only a start off every axis of symmetry will leave.
    for (int j = 0; p_.is_indefinite && j < p_.shape.variables; ++j) point.x[j] = kNudge * std::sin(1.0 + j * j);
  }

  // Continues from what is in `point`, expecting its active set to be nearly right.
  void start_warm() {
    penalties_.reset(), penalties_.stiffen();
    warm_ = true, interrupted_ = false;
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

  // A solve that was cut short goes on from where it stopped.
  void solve(const Settings& settings, Solution<double>& solution, Patience patience = Patience::kToTheEnd) {
    if (!std::exchange(interrupted_, false) && !start_by_pivoting(settings, patience, solution)) return;
    momentum_.restart();
    for (OuterStep last;;) {
      // Minimise the subproblem, and stop if that solves the problem. Polishing is one more round.
      const bool was_optimal = solution.residuals.error <= 1;
      const bool settled = minimise(settings, solution);
      const bool optimal = record(settings, solution);
      const bool wants_more = !is_precise(settings.polish || must_keep_limits(settings)) && solution.running();
      if (was_optimal || (optimal && !wants_more)) return succeed(solution);
      if (!solution.running()) return interrupt(settings, solution);

      // If the problem is infeasible the step in w tends to a certificate, and if unbounded the step in x.
      for (int j = 0; j < p_.shape.variables; ++j) dx_[j] = point.x[j] - point.centre_x[j];
      for (int i = 0; i < p_.shape.rows; ++i) dw_[i] = point.w[i] - point.centre_w[i];
      const OuterStep step = last.followed_by(penalties_.mu() * max_norm(dw_), point.rho * max_norm(dx_), optimal);
      if (gives_up(patience, step, penalties_.mu(), max_norm(point.x))) return;
      if (patience == Patience::kKnownFeasible) set_zero(dw_);
      optimality_.certify(step.primal_stall || step.dual_stall, point.x, dx_, dw_, settings.tolerance, solution);
      if (!solution.running()) return;

      // Choose the next penalties and centre.
      const bool crawling =
          settled && penalties_.is_stiffest() && abs(step.violation - last.violation) < kCrawl * step.violation;
      if (settled) penalties_.advance(step);
      last = step;
      recentre();
      if (crawling) leap(p_, point.w, dw_, point.centre_w), last.violation = kInfinity;
      if (p_.is_indefinite) momentum_.add(point.x, dx_, point.centre_x);
    }
  }

  Subproblem<System> point;

 private:
  // How far off the origin a cold start lies if Q is indefinite.
  static constexpr double kNudge = 1e-2;
  // In the user's units. Residuals this small leave nothing to polish.
  static constexpr double kFullPrecision = 1e-13;

  // Tries the first subproblem by pivoting, which ends most warm solves. True if the outer iterations are to follow.
  bool start_by_pivoting(const Settings& settings, Patience patience, Solution<double>& solution) {
    recentre();
    const bool settled = pivot(settings, patience, solution);
    if (settled && must_keep_limits(settings)) pivoting_.remove_bias();
    if (settled && record(settings, solution) && is_precise(settings.polish)) return succeed(solution), false;
    if (!solution.running()) return record(settings, solution), interrupt(settings, solution), false;
    if (settled) {
      recentre();
    } else if (warm_) {
      if (patience == Patience::kSuspectInfeasible && System::kUpdatesCheaply) return false;
      penalties_.soften();
      point.w = point.centre_w;
    }
    return true;
  }

  void recentre() { point.centre_x = point.x, point.centre_w = point.w; }

  // Solves the first subproblem of a warm start, unless that takes too long or the penalties are far from holding.
  // From cold it only finds the minimiser on the equalities.
  bool pivot(const Settings& settings, Patience patience, Solution<double>& solution) {
    const int most = !warm_ ? 1 : most_pivots<System>(p_.shape);
    pivoting_.start();
    // What a good guess lacks is mostly neighbours of one row, and that row alone mends them.
    const bool good_guess = pivoting_.has_active_rows() && patience != Patience::kKnownFeasible;
    pivoting_.batch = System::kUpdatesCheaply && !good_guess ? kPivotBatch : 1;
    for (int step = 0; step < most && spend_iteration(settings, solution); ++step) {
      if (pivoting_.step()) return true;
      if (patience == Patience::kSuspectInfeasible &&
          suggests_conflict(penalties_.mu(), pivoting_.largest_multiplier, max_norm(point.x)))
        break;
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

  // Keeps the point if it is the best so far. True if it is optimal.
  bool record(const Settings& settings, Solution<double>& solution) {
    latest_ = optimality_.measure(point.x, point.w, settings.tolerance);
    point.values = optimality_.values;
    if (settings.verbose) print_iteration(solution.iterations, latest_);
    const auto largest = [](const Residuals<double>& r) { return max(max(r.primal, r.dual), r.gap); };
    const Residuals<double>& best = solution.residuals;
    const bool spoils = best.error <= 1 && largest(latest_) > kNotablyWorse * largest(best);
    solution.take(latest_.error <= best.error && latest_.error < kInfinity && !spoils, point.x, point.w, latest_);
    return latest_.error <= 1;
  }

  // Polishing is one more subproblem, which takes a point that is just within tolerance to nearly full precision.
  bool is_precise(bool polish) const { return !polish || max(latest_.primal, latest_.dual) <= kFullPrecision; }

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
    penalties_.stiffen();
    warm_ = true;
  }

  const Problem<Storage>& p_;
  Optimality<Storage> optimality_;
  Pivoting<System> pivoting_;
  PenaltySchedule<System> penalties_;
  Momentum momentum_;
  Vector<double> dx_, dw_;
  Residuals<double> latest_{};
  bool warm_ = false, interrupted_ = false;
};

}  // namespace robodiff
