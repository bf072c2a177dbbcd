// When the proximal method hands a solve back to recovery, still running, because its multipliers do not converge.
#pragma once

#include "qp/penalty_schedule.hpp"

namespace robodiff {

enum class Patience {
  kToTheEnd,
  kUntilStuck,         // only once the rows are as stiff as they can be
  kKnownFeasible,      // once they are stiff; nor is the problem ever called infeasible
  kSuspectInfeasible,  // at the first hint
};

// `size` is that of x.
inline bool gives_up(Patience patience, const OuterStep& step, double mu, double size) {
  // At this a feasible problem converges quickly, unless its rows are nearly dependent.
  constexpr double kStiffMu = 1e-6;
  // Relative to x. A feasible problem that is further from its limits than this is given the stiffest rows.
  constexpr double kCloseToLimits = 1e-7;
  switch (patience) {
    case Patience::kSuspectInfeasible:
      return step.primal_stall || step.violation > sqrt(mu) * size;
    case Patience::kKnownFeasible:
      return step.primal_lags() && mu <= (step.violation <= kCloseToLimits * size ? kStiffMu : kStiffestMu);
    case Patience::kUntilStuck:
      return step.primal_lags() && mu <= kStiffestMu;
    default:
      return false;
  }
}

// Whether stiff rows are stretched so far, while pivoting, that they most likely conflict.
inline bool suggests_conflict(double mu, double largest_multiplier, double size) {
  constexpr double kMostStretch = 1e-4;  // relative to x
  return mu * largest_multiplier > kMostStretch * size;
}

}  // namespace robodiff
