// Each method bundled with the problem and the memory that it works on.
#pragma once

#include <optional>

#include "qp/closest_feasible.hpp"
#include "qp/interior_point.hpp"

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
    robodiff::mark_active_rows(problem, optimality.values, solution.w, std::max(1e-9, tolerance.precision),
                               solution.side);
    if (problem.is_elastic) measure_elastic_shift(tolerance);
  }

  void measure_elastic_shift(const Tolerance& tolerance) {
    const Mask<T> solved = solution.status == double(kSolved);
    const T noise = tolerance.relative * max_norm(solution.x);
    Mask<T> moved{};
    for (int i = 0; i < problem.shape.rows; ++i) {
      const T value = optimality.values[i], above = value - problem.lower[i], below = problem.upper[i] - value;
      const Mask<T> crossed = problem.crossed[i] != 0;
      const T shift = crossed ? (above >= below ? above : -below) : problem.violation(i, value);
      const Mask<T> moves = solved & (crossed | (abs(solution.side[i]) > 1));
      solution.shift[i] = moves ? shift : T{};
      moved |= moves & ((abs(shift) - noise) * problem.row_unit[i] > tolerance.absolute);
    }
    for (T& shift : solution.shift) shift = moved ? shift : T{};
    solution.finish(moved, kRecovered);
  }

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
  void solve(const Settings& settings) { method.solve(settings, this->solution); }
  template <class Reload>
  void keep_start_across(Reload reload) {
    reload();
  }

  System system;
  InteriorPoint<System> method;
};

template <class System>
struct ProximalSolver : SolverData<typename System::Storage> {
  explicit ProximalSolver(Shape shape) : SolverData<typename System::Storage>(shape), method(this->problem) {}

  Vector<double>& enable_recovery() {
    if (!recovery) recovery.emplace(this->problem, method);
    return recovery->weights;
  }

  double prepare(double precision) {
    method.point.system.forget();
    const double status = robodiff::prepare(this->problem, method.point.system, precision);
    if (recovery) recovery->forget();
    method.start_cold();
    return status;
  }

  void solve(const Settings& settings) {
    Solution<double>& solution = this->solution;
    if (!recovery) this->optimality.reject_impossible_rows(settings.tolerance, solution);
    if (!solution.running()) return;
    recovery ? recovery->solve(settings, solution) : method.solve(settings, solution);
    // A solve that ran out of time is worth resuming; a diverged one is no start for the next.
    const bool diverged = solution.status == kPrimalInfeasible || solution.status == kDualInfeasible;
    if (diverged || !(solution.residuals.error < kInfinity)) method.start_cold();
  }

  template <class Reload>
  void keep_start_across(Reload reload) {
    method.keep_start_across(reload);
  }

  Proximal<System> method;
  std::optional<ClosestFeasible<System>> recovery;
};

}  // namespace robodiff
