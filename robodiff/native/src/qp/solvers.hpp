// A method bundled with the problem and the memory that it works on, and what is done to any method's answer.
#pragma once

#include "qp/mehrotra.hpp"

namespace robodiff {

template <class Storage>
struct SolverData {
  using T = typename Storage::Scalar;

  explicit SolverData(Shape shape) : problem(shape), solution(shape), optimality(problem) {}
  SolverData(const SolverData&) = delete;

  // Also turns a solved elastic problem whose rows gave way into a recovered one.
  void mark_active_rows(const Tolerance& tolerance) {
    problem.multiply_rows(solution.x, optimality.values);
    for (int i = 0; i < problem.shape.rows; ++i) optimality.values[i] -= solution.shift[i];
    robodiff::mark_active_rows(problem, optimality.values, solution.w,
                               std::max(kNegligibleMultiplier, tolerance.precision), solution.side);
    if (problem.is_elastic) measure_elastic_shift(tolerance);
  }

  void measure_elastic_shift(const Tolerance& tolerance) {
    const Mask<T> solved = solution.status == double(kSolved);
    const RowTolerance<Storage> rows(problem, tolerance, max_norm(solution.x));
    Mask<T> moved{};
    for (int i = 0; i < problem.shape.rows; ++i) {
      const T value = optimality.values[i], above = value - problem.lower[i], below = problem.upper[i] - value;
      const Mask<T> crossed = problem.crossed[i] != 0;
      const T shift = crossed ? (above >= below ? above : -below) : problem.violation(i, value);
      const Mask<T> gave_way = (abs(solution.side[i]) > 1) | ((!problem.is_hard(i)) & rows.is_broken_by(i, shift));
      const Mask<T> moves = solved & (crossed | gave_way);
      solution.shift[i] = moves ? shift : T{};
      moved |= moves & rows.is_broken_by(i, shift);
    }
    for (T& shift : solution.shift) shift = moved ? shift : T{};
    solution.finish(moved, kRecovered);
  }

  // An answer is no success where the user's floating type is too coarse, that far out, to tell most slack limits from
  // their rows' values. As is_unresolved of qp/methods/tolerance.py.
  void reject_unresolved(const Tolerance& tolerance) {
    const double step = kLeastSteps * tolerance.precision;
    const Mask<T> succeeded = (solution.status == double(kSolved)) | (solution.status == double(kRecovered));
    const Mask<T> is_far = succeeded & (step * max_norm(solution.x) > kUsualSize / kLeastSteps);
    if (!tolerance.is_default || !any(is_far)) return;
    problem.multiply_rows(solution.x, optimality.values);
    T near{}, all{};
    for (int i = 0; i < problem.shape.rows; ++i) {
      const T value = optimality.values[i], w = solution.w[i];
      for (const T slack : {w > 0 ? T{} : problem.upper[i] - value, w < 0 ? T{} : value - problem.lower[i]}) {
        const Mask<T> counts = (slack > 0) & (slack < kInfinity) & !problem.is_equality(i);
        all += counts ? splat<T>(1) : T{};
        near += counts & (slack < step * abs(value)) ? splat<T>(1) : T{};
      }
    }
    solution.finish(is_far & (2 * near > all), kMaxIter);
  }

  // A ray of falling cost shows that the problem is unbounded only if it is feasible too. `solve` decides that, in the
  // lanes that are running, with the linear cost taken away.
  template <class Solve>
  void confirm_unbounded(Solve solve) {
    const Mask<T> has_ray = solution.status == double(kDualInfeasible);
    if (!any(has_ray)) return;
    const Solution<T> first = solution;
    const Vector<T> q = problem.q;
    set_zero(problem.q);
    solution.finish(has_ray, kRunning);
    solution.residuals.error = has_ray ? splat<T>(kInfinity) : solution.residuals.error;
    solve();
    problem.q = q;
    const Mask<T> cut_short = (solution.status == double(kMaxIter)) | (solution.status == double(kTimeLimit));
    const Mask<T> in_doubt = cut_short & !(solution.residuals.primal <= kNearlyFeasible);
    const Mask<T> unbounded = has_ray & !in_doubt & (solution.status != double(kPrimalInfeasible));
    solution.take(unbounded, first.x, first.w, first.residuals);
    for (T& shift : solution.shift) shift = has_ray ? T{} : shift;
    solution.finish(unbounded, kDualInfeasible);
  }

  // In the user's units. A search for a feasible point that is cut short this near has served its purpose.
  static constexpr double kNearlyFeasible = 1e-6;

  Problem<Storage> problem;
  Solution<T> solution;
  Optimality<Storage> optimality;
};

template <class System>
struct InteriorPointSolver : SolverData<typename System::Storage> {
  explicit InteriorPointSolver(Shape shape)
      : SolverData<typename System::Storage>(shape), system(this->problem), method(this->problem, system) {}

  // Call it once the problem holds the user's data.
  auto prepare(double precision) { return robodiff::prepare(this->problem, system, precision); }
  void solve(const Settings& settings) {
    method.solve(settings, this->solution);
    this->confirm_unbounded([&] { method.solve(settings, this->solution); });
  }
  template <class Reload>
  void keep_start_across(Reload reload) {
    reload();
  }

  System system;
  InteriorPoint<System> method;
};

}  // namespace robodiff
