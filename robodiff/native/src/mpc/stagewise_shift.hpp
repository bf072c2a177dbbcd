// The least shift that makes a control problem feasible, and the limits that follow from it.
#pragma once

#include "kkt/riccati_system.hpp"
#include "kkt/spring_system.hpp"
#include "mpc/receding_solver.hpp"

namespace robodiff {

// The dynamics hold from the start of a cold solve, whose slacks may then be smaller than in a general problem.
constexpr double kDynamicsWeight = 1e6, kStageSlackFactor = 0.3;

struct StagewiseShift {
  // Whatever the user's tolerance, the shifted problem must be feasible and its active rows clear.
  static constexpr double kShiftTolerance = 1e-11;
  // Beside the size of the plan. A smaller shift may be no more than the search's error.
  static constexpr double kSlightShift = 1e-6;
  // Beside the largest. A row with a smaller multiplier does not bind the least shift.
  static constexpr double kFaintMultiplier = 1e-9;

  explicit StagewiseShift(const Problem<StageMatrix>& problem)
      : weights(problem.shape.rows), springs(problem), search(springs, problem), found(springs.shape) {}

  // The answer's iterations go on from those `spent`.
  const Solution<double>& find(const Problem<StageMatrix>& problem, Settings settings, double spent) {
    springs.lower = problem.lower, springs.upper = problem.upper;
    springs.is_centred = true, springs.origin_size = problem.origin_size;
    settings.tolerance = {kShiftTolerance, kShiftTolerance, true, kEpsilon}, settings.polish = true;
    found.iterations = spent;
    search.solve(settings, {kDynamicsWeight, kStageSlackFactor, 1}, [](const auto&) { return false; }, found);
    return found;
  }

  bool is_slight() const {
    const double* s = &found.x[found.x.size() - weights.size()];
    double largest = 0;
    for (size_t i = 0; i < weights.size(); ++i) largest = max(springs.give[i] * abs(s[i]), largest);
    return largest <= kSlightShift * max_norm(found.x);
  }

  // A row that binds the least shift is at its limit in every point of the shifted problem. As an inequality it
  // would leave no interior, so it becomes an equality, unless it is soft and gets a margin, relative to the size of
  // the plan. The other rows are widened by their rounding. `values` is scratch space.
  void shift_limits(Problem<StageMatrix>& problem, double relative_margin, Vector<double>& values) const {
    problem.multiply_rows(found.x, values);
    const double faint = kFaintMultiplier * max_norm(found.w), margin = relative_margin * max_norm(found.x);
    for (int i = problem.C.layout.dynamics_rows(); i < problem.shape.rows; ++i) {
      double &lower = problem.lower[i], &upper = problem.upper[i];
      const double value = values[i], w = found.w[i], slack = w > 0 ? upper - value : value - lower;
      if (margin > 0 && springs.give[i] > 0 && abs(w) > max(slack, 0.0)) {
        w > 0 ? upper = value + margin : lower = value - margin;
      } else if (abs(w) > max(slack, faint) || lower == upper) {
        lower = upper = value;
      } else {
        lower = min(lower, value), upper = max(upper, value);
      }
    }
  }

  void restore_limits(Problem<StageMatrix>& problem) const {
    problem.lower = springs.lower, problem.upper = springs.upper;
  }

  Vector<double> weights;  // in the user's units; infinite for a row that stays hard
  SpringProblem<StageMatrix> springs;
  RecedingSolver<SpringSystem<RiccatiSystem>> search;
  Solution<double> found;
};

}  // namespace robodiff
