// Solves a control problem in stage form. If its limits conflict and may shift, two more QPs of the same structure
// follow: one for the least shift, and the problem with its limits shifted.
#pragma once

#include <optional>

#include "mpc/stagewise_shift.hpp"
#include "qp/origin.hpp"
#include "qp/solvers.hpp"

namespace robodiff {

class StagewiseSolver : public SolverData<StageMatrix> {
 public:
  StagewiseSolver(Shape shape, StageLayout layout)
      : SolverData(shape),
        layout_(problem.C.layout = layout),
        plan_(problem, problem),
        origin_(problem),
        step_(shape.variables) {
    problem.is_centred = true;
  }

  // Returns the rows' weights, to be filled in before the next load: in the user's units, infinite for a hard row.
  Vector<double>& enable_recovery() {
    if (!recovery_) recovery_.emplace(problem);
    return recovery_->weights;
  }
  void disable_recovery() { recovery_.reset(), was_shifted_ = false; }

  double prepare(double precision) {
    const double status = robodiff::prepare(problem, plan_.system(), precision);
    if (recovery_) recovery_->springs.set_weights(recovery_->weights);
    each_solver([](auto& solver) { solver.system().forget(); });
    origin_.clear();
    each_solver([&](auto& solver) { solver.move_origin(origin_.point()); });
    note_new_limits();
    return status;
  }

  void forget() {
    each_solver([](auto& solver) { solver.forget(); });
    was_shifted_ = false;
  }
  void note_new_limits() {
    each_solver([](auto& solver) { solver.drop_interior_point(); });
    has_shift_ = false;
  }
  // Call it when the given state has changed. It `advances` if it is more like the last plan's second than its first.
  void note_new_state(bool advances) {
    if (advances) each_solver([](auto& solver) { solver.advance(); });
    note_new_limits();
  }

  void solve(const Settings& settings) {
    if (!solution.running()) return;
    if (settings.tolerance.is_default) follow_state();
    origin_.translate();
    solve_or_recover(settings);
    origin_.restore(solution);
  }

 private:
  enum Patience { kToTheEnd, kUntilConflict, kUntilStiff };

  // The multipliers start high, because raising them takes many short steps.
  static constexpr StartHints kPlanStart{kDynamicsWeight, kStageSlackFactor, 30};
  // Beside the cost's gradient. Larger multipliers mean that the shifted problem's rows are nearly dependent.
  static constexpr double kHugeMultiplier = 1e4;
  // Beside the size of the plan, the two margins that such rows are then given in turn.
  static constexpr double kFirstMargin = 1e-6, kLastMargin = 1e-4;
  // A search for the shift that is stuck within this many times its tolerance is good enough.
  static constexpr double kNearlyConverged = 1e3;

  // Keeps the origin of every stage near the given state, and near the allowed input that is closest to zero.
  void follow_state() {
    const auto lag = [&](int j, double target) { return target - (origin_.point().empty() ? 0 : origin_.point()[j]); };
    const int bounds = layout_.general_rows();
    const auto target = [&](int k) {
      if (k >= layout_.states) return clamp(0.0, problem.lower[bounds + k], problem.upper[bounds + k]);
      return problem.lower[k] / problem.C.lone[k];
    };
    double distance = 0;
    for (int k = 0; k < layout_.width(0); ++k) distance = max(abs(lag(k, target(k))), distance);
    if (!(distance > kUsualSize)) return;
    for (int j = 0; j < layout_.variables(); ++j) {
      const int k = j % layout_.width(0);
      step_[j] = lag(j, target(k) * problem.column_scale[k] * problem.column_unit[j]);
    }
    origin_.move_by(step_);
    each_solver([&](auto& solver) { solver.move_origin(origin_.point()); });
    has_shift_ = false;
  }

  void solve_or_recover(const Settings& settings) {
    // One infeasible control step is usually followed by another.
    if (!was_shifted_) {
      solve_plan(settings, recovery_ && !has_shift_ ? kUntilConflict : kToTheEnd);
      if (problem.is_elastic && solution.status == kSolved) measure_shift(settings.tolerance);
      if (!recovery_ || !is_stuck(settings)) return;
    }
    recover(settings);
  }

  template <class Act>
  void each_solver(Act act) {
    act(plan_);
    if (recovery_) act(recovery_->search);
  }

  void solve_plan(const Settings& settings, Patience patience) {
    const auto doubts = [&](const Barrier<RiccatiSystem>& point) {
      if (patience == kUntilConflict) return suggests_conflict(point);
      return patience == kUntilStiff &&
             max_norm(point.w) >
                 kHugeMultiplier * max(max_norm(problem.q), problem.largest_curvature * max_norm(point.x));
    };
    plan_.solve(settings, kPlanStart, doubts, solution);
  }

  // Against limits that conflict, the work of the multipliers on the violations grows past any cost.
  bool suggests_conflict(const Barrier<RiccatiSystem>& point) const {
    double work = 0;
    for (int i = 0; i < problem.shape.rows; ++i) work += point.w[i] * problem.violation(i, point.optimality.values[i]);
    return work > dot(point.x, point.optimality.hessian_product) + abs(dot(point.x, problem.q));
  }

  bool is_stuck(const Settings& settings) const {
    return solution.status == kPrimalInfeasible ||
           (solution.status == kMaxIter && solution.iterations < settings.max_iterations);
  }

  void recover(const Settings& settings) {
    const bool was_shifted = std::exchange(was_shifted_, true);
    if (!has_shift_) {
      if (!(has_shift_ = find_shift(settings))) return;
      margin_ = 0;
      if (was_shifted) plan_.drop_interior_point();
      // Whether a slight shift is needed at all is for the problem itself to say.
      if (recovery_->is_slight()) {
        solve_plan(settings, kToTheEnd);
        if (!(was_shifted_ = is_stuck(settings))) return;
      }
      plan_.drop_interior_point();
    }
    solve_shifted(settings);
    if (solution.status == kSolved) return measure_shift(settings.tolerance);
    if (!(solution.residuals.primal <= kNearlyFeasible))
      std::copy_n(recovery_->found.x.begin(), solution.x.size(), solution.x.begin());
  }

  // The binding rows can be so nearly dependent that the last digits of the shift take enormous multipliers. Then
  // the soft ones get a margin.
  void solve_shifted(const Settings& settings) {
    for (;; margin_ = margin_ == 0 ? kFirstMargin : kLastMargin, plan_.drop_interior_point()) {
      recovery_->shift_limits(problem, margin_, optimality.values);
      solve_plan(settings, margin_ == 0 ? kUntilStiff : kToTheEnd);
      recovery_->restore_limits(problem);
      if (margin_ == kLastMargin || !is_stuck(settings)) return;
    }
  }

  // If it fails, its point is still of more use than one that ignores the conflict.
  bool find_shift(const Settings& settings) {
    const Solution<double>& found = recovery_->find(problem, settings, solution.iterations);
    std::copy_n(found.x.begin(), solution.x.size(), solution.x.begin());
    solution.status = found.status, solution.iterations = found.iterations;
    return found.status == kSolved || (is_stuck(settings) && found.residuals.error < kNearlyConverged);
  }

  // A conflict can be too slight to break the tolerance.
  void measure_shift(const Tolerance& tolerance) {
    problem.multiply_rows(solution.x, optimality.values);
    const RowTolerance<StageMatrix> rows(problem, tolerance, max_norm(solution.x));
    bool moved = false;
    for (int i = layout_.dynamics_rows(); i < problem.shape.rows; ++i) {
      const bool is_soft = recovery_ ? recovery_->springs.give[i] > 0 : !problem.is_hard(i);
      const double shift = is_soft ? problem.violation(i, optimality.values[i]) : 0;
      const bool counts = rows.is_broken_by(i, shift);
      solution.shift[i] = counts ? shift : 0;
      moved |= counts;
    }
    solution.finish(moved, kRecovered);
  }

  StageLayout layout_;
  RecedingSolver<RiccatiSystem> plan_;
  Origin<StageMatrix> origin_;
  Vector<double> step_;
  std::optional<StagewiseShift> recovery_;
  bool was_shifted_ = false;
  double margin_ = 0;
  bool has_shift_ = false;  // the search's answer is for the present data
};

}  // namespace robodiff
