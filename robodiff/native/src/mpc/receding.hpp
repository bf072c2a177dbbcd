// Moves a warm start along with a receding horizon: what was active a step into the last plan is likely active now.
#pragma once

#include <utility>

#include "qp/problem.hpp"

namespace robodiff {

class Receding {
 public:
  // `later` maps each entry of the plan to the same quantity a step later, or to itself where there is none.
  // The state comes first. `limited` lists the entries that are rows of the QP, in ascending order.
  Receding(const Vector<int>& later, const Vector<int>& limited, int state_size)
      : second_state_(later[0]), first_(state_size), second_(state_size) {
    for (size_t k = 0; k < limited.size(); ++k) {
      const auto found = std::lower_bound(limited.begin(), limited.end(), later[limited[k]]);
      later_row_.push_back(found != limited.end() && *found == later[limited[k]] ? found - limited.begin() : k);
    }
  }

  void forget() { has_plan_ = false; }

  void remember(const double* plan) {
    std::copy_n(plan, first_.size(), first_.begin());
    std::copy_n(plan + second_state_, second_.size(), second_.begin());
    has_plan_ = true;
  }

  // A loop may tick faster than the plan, so only the state tells whether a step has passed. Forgets the plan.
  bool has_advanced(const double* state) {
    if (!std::exchange(has_plan_, false)) return false;
    double from_first = 0, from_second = 0;
    for (size_t j = 0; j < first_.size(); ++j) {
      from_first += (state[j] - first_[j]) * (state[j] - first_[j]);
      from_second += (state[j] - second_[j]) * (state[j] - second_[j]);
    }
    // Where noise leaves it in doubt, staying keeps more of the factorization.
    constexpr double kClearlyNearer = 4;  // in squared distance
    return kClearlyNearer * from_second < from_first;
  }

  void advance(const Problem<Matrix<double>>& problem, Vector<double>& multipliers) const {
    for (size_t k = 0; k < later_row_.size(); ++k)
      multipliers[k] = multipliers[later_row_[k]] * problem.row_scale[later_row_[k]] * problem.row_unit[k];
  }

 private:
  int second_state_;
  Vector<int> later_row_;
  Vector<double> first_, second_;
  bool has_plan_ = false;
};

}  // namespace robodiff
