// One proximal subproblem, minimised by a semi-smooth Newton method with an exact line search.
//
// The merit function is the primal-dual augmented Lagrangian of Bambade's thesis (section 4.1.4), about a centre (x0,
// w0):
//   cost(x) + rho |x - x0|^2 / 2 + sum over rows of excess(t)^2 / (2 alpha mu) + (1 - alpha) mu w^2 / 2,
// where t = row value + mu (w0 - (1 - alpha) w) and excess(t) is how far t lies beyond the row's limits.
// For an elastic row the square turns into a straight line where its slope reaches the penalty.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// The thesis's weight between the primal and the dual part of the merit function.
constexpr double kMeritAlpha = 0.95;
// A step whose squared length is below this share of the point's crosses kinks only by rounding.
constexpr double kNegligibleStep = 1e-26;

template <class System>
class Subproblem {
  using Storage = typename System::Storage;

 public:
  // Without `use_cost` the cost is taken as zero.
  Subproblem(const Problem<Storage>& problem, bool use_cost)
      : system(problem, use_cost),
        x(problem.shape.variables),
        w(problem.shape.rows),
        values(w.size()),
        centre_x(x.size()),
        centre_w(w.size()),
        mu(w.size()),
        p_(problem),
        use_cost_(use_cost),
        gradient_(x.size()),
        rhs_(x.size()),
        dx_(x.size()),
        dv_(w.size()),
        dw_(w.size()),
        weight_(w.size()),
        offset_(w.size()),
        piece_(w.size()) {
    crossings_.reserve(4 * w.size());
  }

  double linear_cost(int j) const { return use_cost_ ? p_.q[j] : 0; }

  // Call it before the first step, and after x, the centre, rho or mu was changed from outside.
  void restart() {
    multiply_cost(x, gradient_);
    for (int j = 0; j < p_.shape.variables; ++j) gradient_[j] += linear_cost(j) + rho * (x[j] - centre_x[j]);
    for (int i = 0; i < p_.shape.rows; ++i) {
      const double t = shifted_value(i);
      piece_[i] = p_.is_equality(i) ? kEquality : (t > p_.upper[i]) * kAbove | (t < p_.lower[i]) * kBelow;
      if (p_.is_elastic)
        piece_[i] |= (t - p_.upper[i] > reach(i)) * kFarAbove | (p_.lower[i] - t > reach(i)) * kFarBelow;
    }
  }

  // One Newton step. True if it crossed no kink, and so ended at the minimiser.
  bool step() {
    find_direction();
    const double length = search_line();
    add_scaled(length, dx_.data(), x.data(), x.size());
    add_scaled(length, rhs_.data(), gradient_.data(), x.size());
    add_scaled(length, dv_.data(), values.data(), w.size());
    add_scaled(length, dw_.data(), w.data(), w.size());
    return settled_;
  }

  // Clears multipliers of the wrong sign, as an unfinished solve can leave them.
  void project_multipliers() {
    for (int i = 0; i < p_.shape.rows; ++i)
      if (w[i] != 0 && piece_[i] != kEquality && !(piece_[i] & (w[i] > 0 ? kAbove : kBelow))) w[i] = 0;
    for (int i = 0; p_.is_elastic && i < p_.shape.rows; ++i) w[i] = clamp(w[i], -p_.penalty[i], p_.penalty[i]);
  }

  System system;
  Vector<double> x, w, values;
  Vector<double> centre_x, centre_w, mu;
  double rho = 0;
  double negligible = 0;       // a decrease of the merit function that is not worth a step
  double alpha = kMeritAlpha;  // must be one if any limits cross

 private:
  // The quadratic piece that a row is on. A row whose limits cross can be both above and below.
  static constexpr int kAbove = 1, kBelow = 2, kEquality = 4, kFarAbove = 8, kFarBelow = 16;

  struct Crossing {
    double length, curvature;  // where along the step, and the change of the merit's second derivative there
    int row, flag;
  };

  void multiply_cost(const Vector<double>& from, Vector<double>& to) const {
    use_cost_ ? p_.Q.multiply(from.data(), to.data()) : set_zero(to);
  }

  double shifted_value(int i) const { return values[i] + mu[i] * (centre_w[i] - (1 - alpha) * w[i]); }

  // The excess at which an elastic row's multiplier reaches its penalty.
  double reach(int i) const { return alpha * mu[i] * p_.penalty[i]; }

  // The multiplier of a row that has no weight.
  double fixed_multiplier(int i) const {
    return piece_[i] & kFarAbove ? p_.penalty[i] : piece_[i] & kFarBelow ? -p_.penalty[i] : 0;
  }

  void find_direction() {
    for (int i = 0; i < p_.shape.rows; ++i) {
      weight_[i] = offset_[i] = dw_[i] = 0;
      if (piece_[i] == 0) continue;
      if (piece_[i] >= kFarAbove) {
        dw_[i] = fixed_multiplier(i);
        continue;
      }
      // Two violated limits act as one of twice the stiffness, half-way between them.
      const bool both = piece_[i] == (kAbove | kBelow);
      const double limit = both ? (p_.lower[i] + p_.upper[i]) / 2 : piece_[i] == kAbove ? p_.upper[i] : p_.lower[i];
      weight_[i] = (both ? 2 : 1) / mu[i];
      offset_[i] = weight_[i] * (values[i] - limit + mu[i] * centre_w[i]) - w[i];
      dw_[i] = w[i];
    }
    rhs_ = gradient_;
    p_.add_transposed_rows(dw_, rhs_);
    for (double& entry : rhs_) entry = -entry;
    system.factor(rho, weight_);
    system.solve(rhs_, offset_, weight_, dx_, dv_, dw_);

    multiply_cost(dx_, rhs_);
    add_scaled(rho, dx_.data(), rhs_.data(), x.size());
  }

  // The merit's slope is piecewise linear in the step length. On the first piece it vanishes at one, by Newton's
  // equation; starting from that, and not from the gradient, avoids dividing rounding errors by a tiny mu.
  double search_line() {
    double curvature = max(dot(dx_, rhs_), 0.0);
    crossings_.clear();
    for (int i = 0; i < p_.shape.rows; ++i) {
      if (piece_[i] == 0) {
        dw_[i] = -w[i];
        const double end = values[i] + dv_[i] + mu[i] * centre_w[i];
        if (w[i] == 0 && end <= p_.upper[i] && end >= p_.lower[i]) continue;
      }
      if (piece_[i] >= kFarAbove) dw_[i] = fixed_multiplier(i) - w[i];
      const double t = shifted_value(i), dt = dv_[i] - (1 - alpha) * mu[i] * dw_[i];
      const double stiffness = dt * dt / (alpha * mu[i]);
      curvature +=
          (1 - alpha) * mu[i] * dw_[i] * dw_[i] + (piece_[i] < kFarAbove) * __builtin_popcount(piece_[i]) * stiffness;
      if (piece_[i] == kEquality) continue;
      const auto note = [&](int flag, double excess, double rate) {
        const bool leaving = piece_[i] & flag;
        if (leaving ? rate < 0 && excess + rate < 0 : rate > 0 && excess + rate > 0)
          crossings_.push_back(
              {max(-excess / rate, 0.0), leaving == (flag < kFarAbove) ? -stiffness : stiffness, i, flag});
      };
      note(kAbove, t - p_.upper[i], dt);
      note(kBelow, p_.lower[i] - t, -dt);
      if (p_.is_hard(i)) continue;
      note(kFarAbove, t - p_.upper[i] - reach(i), dt);
      note(kFarBelow, p_.lower[i] - t - reach(i), -dt);
    }
    std::sort(crossings_.begin(), crossings_.end(), [](const auto& a, const auto& b) { return a.length < b.length; });

    double position = 0, slope = -curvature;
    settled_ = true;
    if (curvature <= kNegligibleStep * (rho + use_cost_ * p_.largest_curvature) * dot(x, x) + negligible) return 1;
    for (const Crossing& crossing : crossings_) {
      const double slope_there = slope + curvature * (crossing.length - position);
      if (slope_there > 0) break;
      position = crossing.length, slope = slope_there, curvature += crossing.curvature;
      piece_[crossing.row] ^= crossing.flag;
      settled_ = false;
    }
    return settled_ || slope + curvature * (1 - position) <= 0 ? 1 : position - slope / curvature;
  }

  const Problem<Storage>& p_;
  bool use_cost_, settled_ = false;
  Vector<double> gradient_, rhs_, dx_, dv_, dw_, weight_, offset_;
  Vector<int> piece_;
  Vector<Crossing> crossings_;
};

}  // namespace robodiff
