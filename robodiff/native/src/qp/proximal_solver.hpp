// The proximal method with all that surrounds it in a solve: the origin, recovery and the check on a ray.
#pragma once

#include <optional>

#include "qp/closest_feasible.hpp"
#include "qp/origin.hpp"
#include "qp/solvers.hpp"

namespace robodiff {

template <class System>
class ProximalSolver : public SolverData<typename System::Storage> {
  using Storage = typename System::Storage;

 public:
  explicit ProximalSolver(Shape shape) : SolverData<Storage>(shape), method(this->problem), origin_(this->problem) {}

  Vector<double>& enable_recovery() {
    if (!recovery) recovery.emplace(this->problem, method);
    return recovery->weights;
  }

  double prepare(double precision) {
    method.point.system.forget();
    const double status = robodiff::prepare(this->problem, method.point.system, precision);
    if (recovery) recovery->forget();
    method.start_cold();
    origin_.clear();
    return status;
  }

  void solve(const Settings& settings) {
    if (!this->solution.running()) return;
    origin_.translate();
    if (settings.tolerance.is_default && !this->problem.is_centred) move_origin_to_answer(settings);
    run(settings);
    this->confirm_unbounded([&] { run(settings); });
    origin_.restore(this->solution);
  }

  // Makes the method's point count from zero again.
  void drop_origin() {
    if (origin_.point().empty()) return;
    add_scaled(1.0, origin_.point().data(), method.point.x.data(), method.point.x.size());
    origin_.clear();
    if (recovery) recovery->forget();
  }

  template <class Reload>
  void keep_start_across(Reload reload) {
    drop_origin();
    method.keep_start_across(reload);
  }

  Proximal<System> method;
  std::optional<ClosestFeasible<System>> recovery;

 private:
  // In scaled units. Up to here, what recovery takes for noise is far below any conflict that matters.
  static constexpr double kFar = 1e4;
  // The origin moves to an answer that proves larger than this.
  static constexpr double kFarAnswer = 1e3;
  // The relative tolerance of the solve that only locates the answer.
  static constexpr double kRough = 1e-5;
  // The origin keeps this many leading bits of the answer. The rest stays in x, which then still has a size to judge
  // the inherited rounding by.
  static constexpr int kOriginBits = 18;

  void run(const Settings& settings) {
    Solution<double>& solution = this->solution;
    if (!recovery) this->optimality.reject_impossible_rows(settings.tolerance, solution);
    if (!solution.running()) return;
    recovery ? recovery->solve(settings, solution) : method.solve(settings, solution);
    // A solve that ran out of time is worth resuming; a diverged one is no start for the next.
    const bool diverged = solution.status == kPrimalInfeasible || solution.status == kDualInfeasible;
    if (diverged || !(solution.residuals.error < kInfinity)) method.start_cold();
  }

  // Does nothing unless the limits or the cost suggest a far answer. It ends the solution if the rough solve fails.
  void move_origin_to_answer(const Settings& settings) {
    const Problem<Storage>& p = this->problem;
    if (reach_of(p) < kFar && !(p.largest_curvature > 0 && max_norm(p.q) > kFar * p.largest_curvature)) return;
    Solution<double>& solution = this->solution;
    Settings rough = settings;
    rough.tolerance.relative = kRough, rough.tolerance.is_default = rough.polish = false;
    run(rough);
    if (solution.status != kSolved && solution.status != kRecovered) return;

    if (const double size = max_norm(solution.x); size > kFarAnswer) {
      const double grid = std::ldexp(1, std::ilogb(size) - kOriginBits);
      Vector<double>& step = this->optimality.gradient;
      for (size_t j = 0; j < step.size(); ++j) step[j] = grid * std::round(solution.x[j] / grid);
      origin_.restore(solution), origin_.move_by(step), origin_.translate();
      add_scaled(-1.0, step.data(), method.point.x.data(), step.size());
      if (recovery) recovery->forget();
      // Rows that conflict within the rough tolerance leave enormous multipliers.
      set_zero(method.point.w);
      method.start_warm();
    }
    const double spent = solution.iterations;
    solution.reset(kRunning);
    solution.iterations = spent;
  }

  Origin<Storage> origin_;
};

}  // namespace robodiff
