// What a caller asks of one solve.
#pragma once

#include <chrono>
#include <cstdio>

#include "qp/problem.hpp"

namespace robodiff {

class Deadline {
  using Clock = std::chrono::steady_clock;
  static constexpr double kForEver = 1e9;  // s. A longer limit could overflow the clock.

 public:
  Deadline() = default;
  explicit Deadline(double seconds) : limited_(seconds < kForEver) {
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
  bool verbose = false;
  Deadline deadline{};
};

// The line of `verbose`, for the first lane. qp/methods/optimality.py prints the same.
template <class T>
void print_iteration(T iterations, const Residuals<T>& residuals) {
  std::printf("iteration %4d  primal %.2e  dual %.2e  gap %.2e\n", int(lane(iterations, 0)), lane(residuals.primal, 0),
              lane(residuals.dual, 0), lane(residuals.gap, 0));
  std::fflush(stdout);
}

}  // namespace robodiff
