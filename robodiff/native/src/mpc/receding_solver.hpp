// Solves one QP of a control problem again and again as time moves on. It pivots from the last answer's active set,
// which refactors only the stages up to the row that changed. If that takes long, the interior-point method starts
// cold.
#pragma once

#include "mpc/stage_matrix.hpp"
#include "qp/mehrotra.hpp"
#include "qp/proximal.hpp"

namespace robodiff {

template <class System>
class RecedingSolver {
  using Storage = typename System::Storage;

 public:
  // `plant` gives the scales. The variables of `problem` begin with the plant's, and its rows are the same.
  RecedingSolver(const Problem<Storage>& problem, const Problem<StageMatrix>& plant)
      : p_(problem),
        plant_(plant),
        point_(problem, true),
        pivoting_(problem, point_),
        method_(problem, point_.system),
        x_(plant.shape.variables),
        w_(plant.shape.rows),
        origin_(x_) {}

  System& system() { return point_.system; }

  void forget() { has_guess_ = can_resume_ = false, pivots_ = 0, most_pivots_ = kMostPivots; }

  // Call it when the state, the scales or the limits have changed. Then an old interior point jams against them.
  void drop_interior_point() { can_resume_ = false; }

  // Makes the guess count from this point, which is in the plant's scaled units, or empty for zero.
  void move_origin(const Vector<double>& origin) {
    for (size_t j = 0; j < x_.size(); ++j) {
      const double now = origin.empty() ? 0 : origin[j] * plant_.column_scale[j];
      x_[j] += std::exchange(origin_[j], now) - now;
    }
    drop_interior_point();
  }

  // Moves the guess one stage towards the present. The last stage stays as it was.
  void advance() {
    if (!has_guess_) return;
    const StageLayout layout = plant_.C.layout;
    const auto drop_first = [](auto begin, auto end, int stage) { std::copy(begin + stage, end, begin); };
    const auto own = w_.begin() + layout.dynamics_rows(), bounds = w_.begin() + layout.general_rows();
    drop_first(x_.begin(), x_.end(), layout.width(0));
    drop_first(w_.begin(), own, layout.states);
    drop_first(own, bounds - layout.terminal_rows, layout.stage_rows);
    drop_first(bounds, w_.end(), layout.width(0));
  }

  // Adds to the solution's iterations. Once `doubts(point)` holds, it ends as kPrimalInfeasible, without a proof.
  template <class Doubts>
  void solve(Settings settings, StartHints hints, Doubts doubts, Solution<double>& solution) {
    double spent = solution.iterations;
    solution.reset(kRunning);
    solution.iterations = spent;
    if (has_guess_ && !can_resume_) pivot(settings, solution);
    if (!solution.running()) return;

    // The method paces itself by its own count.
    spent = std::exchange(solution.iterations, 0);
    settings.max_iterations -= int(spent);
    iterate(settings, hints, doubts, solution);
    solution.iterations += spent;
  }

 private:
  // A cold solve costs about as much as this many pivots.
  static constexpr int kMostPivots = 60;
  // After pivoting has failed, its allowance is cut by this factor, down to the second.
  static constexpr int kPivotCut = 4, kFewestPivots = 8;
  // The first iterates of a cold start violate the limits of any problem.
  static constexpr int kStepsBeforeDoubts = 3;
  // An interior point that has followed a moving cost for this long is more likely jammed than nearly there.
  static constexpr int kStaleIterations = 100;

  void pivot(const Settings& settings, Solution<double>& solution) {
    start_pivoting();
    bool settled = false, conflicts = false;
    for (; !settled && !conflicts && pivots_ < most_pivots_ && spend_iteration(settings, solution); ++pivots_) {
      settled = pivoting_.step();
      conflicts = suggests_conflict(point_.mu[0], pivoting_.largest_multiplier, max_norm(point_.x));
    }
    if (std::isfinite(dot(point_.x, point_.x))) solution.x = point_.x, solution.w = point_.w;
    if (!solution.running()) return keep(solution);

    has_guess_ = false;
    if (settled && method_.solve_from_guess(settings, solution)) keep(solution);
    // Hard steps come in spells, such as while a long arc slides along a state limit.
    most_pivots_ = has_guess_ || conflicts ? kMostPivots : std::max(most_pivots_ / kPivotCut, kFewestPivots);
    pivots_ = 0;
  }

  // The penalties are those of the polishing that follows, which then needs no factorization of its own.
  void start_pivoting() {
    set_zero(point_.x);
    for (size_t j = 0; j < x_.size(); ++j) point_.x[j] = x_[j] * plant_.column_unit[j];
    for (size_t i = 0; i < w_.size(); ++i) point_.w[i] = w_[i] * plant_.row_unit[i] * plant_.cost_scale;
    point_.centre_x = point_.x, point_.centre_w = point_.w;
    std::fill(point_.mu.begin(), point_.mu.end(), refinement_delta(p_));
    point_.rho = refinement_rho(p_);
    pivoting_.start();
  }

  template <class Doubts>
  void iterate(const Settings& settings, StartHints hints, Doubts doubts, Solution<double>& solution) {
    if (!can_resume_ || age_ > kStaleIterations) {
      can_resume_ = false, age_ = 0;
      if (!method_.start(settings, solution, hints)) return;
    }
    bool gave_up = false;
    method_.resume(settings, solution, [&](const Barrier<System>& point) {
      gave_up = solution.running() && age_ + solution.iterations >= kStepsBeforeDoubts && doubts(point);
      solution.finish(gave_up, kPrimalInfeasible);
    });
    age_ += solution.iterations;
    const bool interrupted = solution.status == kTimeLimit ||
                             (solution.status == kMaxIter && solution.iterations >= settings.max_iterations);
    can_resume_ = gave_up || interrupted;
    if (solution.status == kSolved || interrupted) keep_active_set(solution);
  }

  // Unless polishing succeeded, slack rows still have small multipliers, which would make them all active.
  void keep_active_set(Solution<double>& solution) {
    keep(solution);
    p_.multiply_rows(solution.x, point_.values);
    mark_active_rows(p_, point_.values, solution.w, 0, solution.side);
    for (size_t i = 0; i < w_.size(); ++i) {
      if (solution.side[i] == 0) w_[i] = 0;
      if (abs(solution.side[i]) == 2) w_[i] = solution.side[i] * p_.penalty[i] * plant_.multiplier_unit(i) / 2;
    }
  }

  void keep(const Solution<double>& solution) {
    for (size_t j = 0; j < x_.size(); ++j) x_[j] = solution.x[j] * plant_.column_scale[j];
    for (size_t i = 0; i < w_.size(); ++i) w_[i] = solution.w[i] * plant_.multiplier_unit(i);
    has_guess_ = true;
  }

  const Problem<Storage>& p_;
  const Problem<StageMatrix>& plant_;
  Subproblem<System> point_;
  Pivoting<System> pivoting_;
  InteriorPoint<System> method_;
  Vector<double> x_, w_, origin_;  // the guess, and what its x counts from, in the user's units
  bool has_guess_ = false, can_resume_ = false;
  int pivots_ = 0, most_pivots_ = kMostPivots;  // an interrupted solve hands its count on
  double age_ = 0;
};

}  // namespace robodiff
