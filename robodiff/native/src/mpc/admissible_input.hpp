// What both controllers do to an input before they hand it out.
#pragma once

#include "linalg/lanes.hpp"

namespace robodiff {

// Finite and exactly within its limits, whatever became of the solve. Rounding next to a limit is removed.
inline double admissible_input(double value, double lower, double upper) {
  value = abs(value) < kInfinity ? value : 0;
  const double rounding = 1e-10 * abs(value);
  return value + rounding >= upper ? upper : value - rounding <= lower ? lower : value;
}

}  // namespace robodiff
