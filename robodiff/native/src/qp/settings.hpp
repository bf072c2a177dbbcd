// What a caller asks of one solve.
#pragma once

#include <chrono>

#include "qp/problem.hpp"

namespace robodiff {

class Deadline {
  using Clock = std::chrono::steady_clock;

 public:
  Deadline() = default;
  explicit Deadline(double seconds) : limited_(seconds < 1e9) {
    if (limited_)
      end_ = Clock::now() + std::chrono::duration_cast<Clock::duration>(std::chrono::duration<double>(seconds));
  }
  bool passed() const { return limited_ && Clock::now() >= end_; }

 private:
  bool limited_ = false;
  Clock::time_point end_;
};

struct Settings {
  Tolerance tolerance;
  int max_iterations;
  bool polish;
  Deadline deadline{};
};

}  // namespace robodiff
