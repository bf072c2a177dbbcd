// Recovery from infeasibility: finds the least shift of the limits, then solves the shifted problem.
// qp/recovery/closest_feasible.py is its twin in JAX, which has no short cut by springs.hpp.
#pragma once

#include <utility>

#include "qp/springs.hpp"

namespace robodiff {

template <class System>
class ClosestFeasible {
  using Storage = typename System::Storage;
  using Search = LeastShift<System>;

  enum Way { kNone, kBySprings, kBySearch };  // how the last solve shifted its limits

 public:
  ClosestFeasible(Problem<Storage>& problem, Proximal<System>& method)
      : weights(problem.shape.rows),
        p_(problem),
        method_(method),
        search_(problem, weights),
        springs_(problem, method.point, search_),
        optimality_(problem),
        w_(weights.size()),
        lower_(weights.size()),
        upper_(weights.size()) {}

  void forget() {
    search_.point.system.forget();
    last_way_ = kNone;
  }

  void solve(const Settings& settings, Solution<double>& solution) {
    // One infeasible control step is usually followed by another, and then both stages start hot.
    const Way last_way = std::exchange(last_way_, kNone);
    const bool impossible = optimality_.has_impossible_row(settings.tolerance);
    if (last_way == kNone && !impossible) {
      method_.solve(settings, solution, Patience::kSuspectInfeasible);
      if (!solution.running()) return;
    }
    bool crossed = false;
    for (int i = 0; i < p_.shape.rows; ++i) {
      if (p_.lower[i] <= p_.upper[i]) continue;
      if (search_.is_hard(i)) return void(solution.status = kPrimalInfeasible);
      crossed = true;
    }

    if constexpr (System::kUpdatesCheaply) {
      if (last_way != kBySearch && !crossed && p_.smallest_curvature > 0) {
        recover_by_springs(settings, solution, last_way == kBySprings, impossible);
        if (!solution.running()) return;
        method_.start_cold();
      }
    }
    recover_by_search(settings, solution, last_way == kBySearch, impossible);
  }

  // The multipliers whose signs are the next solve's guess at the active rows.
  Vector<double>& guess() { return last_way_ == kBySprings ? springs_.multipliers : method_.point.w; }

  Vector<double> weights;  // in the user's units; infinite for a row that stays hard

 private:
  // The quick way. It leaves the solution running if rounding defeats it.
  void recover_by_springs(const Settings& settings, Solution<double>& solution, bool hot, bool impossible) {
    const bool resumes = std::exchange(shifted_solve_is_unfinished_, false) && hot;
    if (resumes) w_ = method_.point.w;
    const auto finding = springs_.find(settings, solution, hot, !impossible);
    if (finding == Search::kFailed) {
      if (!solution.running()) interrupt(settings, solution, method_.point.x, kBySprings);
      return;
    }
    if (resumes && finding == Search::kShifted) method_.point.w = w_;

    // From so good a start, a solve that takes long is stuck.
    Settings brief = settings;
    brief.max_iterations =
        min(solution.iterations + kBriefSteps + 2 * p_.shape.variables, double(settings.max_iterations));
    method_.start_warm();
    finding == Search::kShifted ? solve_shifted(brief, solution, kBySprings)
                                : method_.solve(brief, solution, Patience::kSuspectInfeasible);
    const bool stuck = solution.status == kMaxIter && brief.max_iterations < settings.max_iterations;
    shifted_solve_is_unfinished_ = !stuck && (solution.status == kMaxIter || solution.status == kTimeLimit);
    if (!stuck && solution.status != kPrimalInfeasible) return;
    solution.status = kRunning, solution.residuals.error = kInfinity;
    last_way_ = kNone;
  }

  void recover_by_search(const Settings& settings, Solution<double>& solution, bool hot, bool impossible) {
    hot && !impossible ? search_.start_hot(settings, solution) : search_.start_cold(method_.point.x);
    auto finding = search_.search(settings, solution, !impossible);
    if (finding == Search::kLikelyFeasible) {
      method_.start_cold();
      method_.solve(settings, solution, Patience::kUntilStuck);
      if (!solution.running() && solution.status != kPrimalInfeasible) return;
      solution.status = kRunning;
      method_.start_cold();
      finding = search_.search(settings, solution, false);
    }
    if (finding == Search::kFailed) {
      if (solution.status != kPrimalInfeasible) interrupt(settings, solution, search_.point.x, kBySearch);
      return;
    }
    if (!hot) method_.start_cold();
    solve_shifted(settings, solution, kBySearch);
  }

  // A point on its way to the least shift is of more use than the best by the unshifted limits.
  void interrupt(const Settings& settings, Solution<double>& solution, const Vector<double>& x, Way way) {
    set_zero(w_);
    solution.take(true, x, w_, optimality_.measure(x, w_, settings.tolerance));
    if (solution.residuals.error < kInfinity) last_way_ = way;
  }

  void solve_shifted(const Settings& settings, Solution<double>& solution, Way way) {
    lower_ = p_.lower, upper_ = p_.upper;
    shift_limits(solution);
    solution.residuals.error = kInfinity;
    method_.solve(settings, solution, Patience::kKnownFeasible);
    if (solution.running()) give_way(settings, solution);
    if (solution.status == kSolved) restore_signs(settings.tolerance, solution);
    std::swap(p_.lower, lower_), std::swap(p_.upper, upper_);
    if (solution.status != kDualInfeasible) last_way_ = way;
    if (solution.status != kSolved) return;

    // A conflict can be too slight to break the tolerance. One that the user chose must then hold for the gap too.
    const Residuals<double> unshifted = optimality_.measure(solution.x, solution.w, settings.tolerance);
    const double size = max_norm(solution.x), noise = kShiftNoise * size;
    const RowTolerance<Storage> rows(p_, settings.tolerance, size);
    bool moved = !settings.tolerance.is_default && unshifted.error > 1;
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double shift = p_.violation(i, clamp(optimality_.values[i], lower_[i], upper_[i]));
      solution.shift[i] = search_.is_hard(i) || abs(shift) <= noise ? 0 : shift;
      moved |= rows.is_broken_by(i, solution.shift[i]);
    }
    if (moved) return void(solution.status = kRecovered);
    set_zero(solution.shift);
    solution.residuals.primal = unshifted.primal, solution.residuals.gap = unshifted.gap;
  }

  // A row with a multiplier in the least shift is at its limit in every point of the shifted problem. Saying so, as an
  // equality, spares the method a search for multipliers of the right sign, which can be enormous. Other rows
  // are widened by their rounding, so that the shifted problem is feasible exactly.
  void shift_limits(Solution<double>& solution) {
    const Subproblem<System>& found = search_.point;
    double largest = 0, strongest = 0;
    for (int i = 0; i < p_.shape.rows; ++i) {
      if (p_.row_norm[i] == 0) continue;
      strongest = max(abs(found.w[i]), strongest);
      largest = max(abs(p_.violation(i, found.values[i])), largest);
    }
    // Where only rows of zeros move, even the largest multiplier of the others is rounding.
    const double rounding = kNoShift * max_norm(found.x);
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double value = found.values[i];
      const bool binds = (largest > rounding && abs(found.w[i]) > kBindingShare * strongest) ||
                         abs(p_.violation(i, value)) > kBindingShare * largest + rounding;
      const bool pinned = binds || p_.lower[i] >= p_.upper[i];
      solution.shift_multipliers[i] = binds ? search_.shift_multipliers(i) : 0;
      p_.lower[i] = pinned ? value : min(p_.lower[i], value);
      p_.upper[i] = pinned ? value : max(p_.upper[i], value);
    }
  }

  // The shifted rows can be so nearly dependent that their multipliers never settle. Then the soft rows become
  // quadratic penalties about their present multipliers, and their limits move to where the minimiser has them.
  void give_way(const Settings& settings, Solution<double>& solution) {
    Subproblem<System>& point = method_.point;
    double mu = kFirstSoftening * point.mu[0];
    w_ = point.w;
    for (double last_error = kInfinity; solution.running();) {
      point.centre_x = point.x;
      for (int i = 0; i < p_.shape.rows; ++i) {
        point.centre_w[i] = search_.is_hard(i) ? point.w[i] : w_[i];
        if (!search_.is_hard(i)) point.mu[i] = mu;
      }
      point.restart();
      for (int step = 0; step < kMaxSteps && spend_iteration(settings, solution); ++step)
        if (point.step()) break;
      point.project_multipliers();
      p_.multiply_rows(point.x, point.values);

      rest_lower_ = p_.lower, rest_upper_ = p_.upper;
      for (int i = 0; i < p_.shape.rows; ++i) {
        if (search_.is_hard(i)) continue;
        const double value = point.values[i];
        if (point.w[i] != 0 || p_.violation(i, value) != 0) p_.lower[i] = p_.upper[i] = value;
      }
      const Residuals<double> residuals = optimality_.measure(point.x, point.w, settings.tolerance);
      solution.take(residuals.error < kInfinity, point.x, point.w, residuals);
      if (residuals.error <= 1) {
        solution.status = has_given_too_much() ? kMaxIter : kSolved;
      } else {
        p_.lower = rest_lower_, p_.upper = rest_upper_;
        if (residuals.error > kSlowShare * last_error) mu = min(kNextSoftening * mu, 1.0);
      }
      last_error = residuals.error;
    }
    method_.start_warm();
  }

  // Whether `give_way` moved the limits so far that the shift is no longer the least.
  bool has_given_too_much() const {
    double given = 0, least = 0;
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double value = method_.point.values[i], found = search_.point.values[i];
      given = max(max(value - rest_upper_[i], rest_lower_[i] - value), given);
      least = max(max(found - upper_[i], lower_[i] - found), least);
    }
    return given > kMostGiven * (least + max_norm(method_.point.x));
  }

  // The least shift's multipliers have [C; I]' w = 0, so any multiple can be added to the answer's. Adds the least that
  // gives each the sign of its limit, unless that is so much that it spoils the residuals.
  void restore_signs(const Tolerance& tolerance, Solution<double>& solution) {
    const Vector<double>& shift_w = search_.point.w;
    const auto is_one_sided = [&](int i) { return solution.shift_multipliers[i] != 0 && lower_[i] < upper_[i]; };
    double multiple = 0;
    for (int i = 0; i < p_.shape.rows; ++i)
      if (is_one_sided(i)) multiple = max(-solution.w[i] / shift_w[i], multiple);
    if (multiple == 0) return;
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double sum = solution.w[i] + (solution.shift_multipliers[i] != 0 ? multiple * shift_w[i] : 0);
      w_[i] = is_one_sided(i) && sum * shift_w[i] < 0 ? 0 : sum;
    }
    const Residuals<double> residuals = optimality_.measure(solution.x, w_, tolerance);
    solution.take(residuals.error <= 1, solution.x, w_, residuals);
  }

  // With two for each variable, the steps that a solve may take from the springs' answer.
  static constexpr int kBriefSteps = 20;
  // Beside the largest. A row with a smaller multiplier and a smaller shift does not bind the least shift.
  static constexpr double kBindingShare = 1e-6;
  // The factors on mu when `give_way` starts, and after each of its slow iterations.
  static constexpr double kFirstSoftening = 1e3, kNextSoftening = 100;
  // Beside the size of x and of the least shift, the most by which it may move a limit.
  static constexpr double kMostGiven = 1e-4;

  Problem<Storage>& p_;
  Proximal<System>& method_;
  Search search_;
  Springs<System> springs_;
  Optimality<Storage> optimality_;
  Vector<double> w_, lower_, upper_, rest_lower_ = lower_, rest_upper_ = upper_;
  Way last_way_ = kNone;
  bool shifted_solve_is_unfinished_ = false;
};

}  // namespace robodiff
