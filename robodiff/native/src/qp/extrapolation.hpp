// Two ways to move the centre of the next proximal subproblem beyond the last answer, where plain steps are short.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// In steps. Rounding in the direction of a step would carry a longer leap off its line.
constexpr double kLongestLeap = 100;

// On dependent rows the multipliers can crawl along dw, with x at rest, until one reaches zero or its penalty. This
// takes the centre there at once.
template <class Storage>
void leap(const Problem<Storage>& p, const Vector<double>& w, const Vector<double>& dw, Vector<double>& centre_w) {
  double length = kInfinity;
  for (int i = 0; i < p.shape.rows; ++i)
    if (dw[i] != 0 && !p.is_equality(i))
      length = min((w[i] * dw[i] < 0 ? abs(w[i]) : p.penalty[i] - abs(w[i])) / abs(dw[i]), length);
  if (length < kInfinity) add_scaled(min(length, kLongestLeap), dw.data(), centre_w.data(), p.shape.rows);
}

// The large rho that an indefinite Q needs makes short steps. Nesterov's momentum lengthens them:
//   centre = x + (k - 1) / (k + 2) (x - last x),  where k counts from the last step that turned against it.
class Momentum {
 public:
  explicit Momentum(int variables) : last_x_(variables) {}

  void restart() { steps_ = 0; }

  void add(const Vector<double>& x, const Vector<double>& dx, Vector<double>& centre_x) {
    double agreement = 0;
    for (size_t j = 0; j < x.size(); ++j) agreement += dx[j] * (x[j] - last_x_[j]);
    steps_ = agreement > 0 ? steps_ + 1 : 1;
    const double share = (steps_ - 1.0) / (steps_ + 2);
    for (size_t j = 0; j < x.size(); ++j) centre_x[j] += share * (x[j] - last_x_[j]);
    last_x_ = x;
  }

 private:
  Vector<double> last_x_;
  int steps_ = 0;
};

}  // namespace robodiff
