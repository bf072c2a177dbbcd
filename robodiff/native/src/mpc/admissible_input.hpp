// What both controllers do to a step before they hand it out.
#pragma once

#include "qp/tolerance.hpp"

namespace robodiff {

// Finite and exactly within its limits, whatever became of the solve. Rounding next to a limit is removed.
inline double admissible_input(double value, double lower, double upper) {
  value = abs(value) < kInfinity ? value : 0;
  constexpr double kInputRounding = 1e-10;  // relative
  const double rounding = kInputRounding * abs(value);
  return value + rounding >= upper ? upper : value - rounding <= lower ? lower : value;
}

// A step is no success if the `rounding` of its states would show beside its `input`. Both are in the user's units.
inline void reject_if_too_far(double rounding, double input, const Tolerance& tolerance, Solution<double>& solution) {
  const bool succeeded = solution.status == kSolved || solution.status == kRecovered;
  solution.finish(succeeded && tolerance.is_default && kLeastSteps * rounding > max(input, 1.0), kMaxIter);
}

}  // namespace robodiff
