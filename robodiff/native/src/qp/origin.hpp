// Counts a problem's variables from a point near its answer, for the length of one solve.
//
// The methods tell rounding from substance by the size of x. Far from the origin that size says nothing about the
// problem, and real conflicts between rows pass for noise. With x = origin + d, the problem in d has the linear cost
// q + Q origin and the limits less [C; I] origin, and the same multipliers.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

template <class Storage>
class Origin {
 public:
  explicit Origin(Problem<Storage>& problem) : p_(problem) {}

  // In scaled units. It is empty while it is at zero.
  const Vector<double>& point() const { return x_; }

  void clear() { x_.clear(); }

  // Call it while the problem is not translated.
  void move_by(const Vector<double>& step) {
    x_.resize(step.size()), hessian_product_.resize(step.size()), values_.resize(p_.shape.rows);
    add_scaled(1.0, step.data(), x_.data(), x_.size());
    p_.Q.multiply(x_.data(), hessian_product_.data());
    p_.multiply_rows(x_, values_);
  }

  void translate() {
    if (x_.empty()) return;
    q_ = p_.q, lower_ = p_.lower, upper_ = p_.upper;
    add_scaled(1.0, hessian_product_.data(), p_.q.data(), x_.size());
    add_scaled(-1.0, values_.data(), p_.lower.data(), values_.size());
    add_scaled(-1.0, values_.data(), p_.upper.data(), values_.size());
    p_.origin_size = max_norm(x_);
  }

  // Undoes `translate`, and counts the solution from zero. A ray has no origin.
  void restore(Solution<double>& solution) {
    if (x_.empty()) return;
    p_.q = q_, p_.lower = lower_, p_.upper = upper_;
    p_.origin_size = 0;
    if (solution.status != kDualInfeasible) add_scaled(1.0, x_.data(), solution.x.data(), x_.size());
  }

 private:
  Problem<Storage>& p_;
  Vector<double> x_, hessian_product_, values_;  // the origin, Q times it, and its rows
  Vector<double> q_, lower_, upper_;             // as they were before `translate`
};

}  // namespace robodiff
