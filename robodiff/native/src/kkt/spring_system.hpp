// The least shift of a problem's limits, as a QP of its own:
//   minimise |s|^2 / 2  with  lower <= [C; I] x - give * s <= upper,
// where s has an entry per row, and `give` is zero for a hard row. The variables are [x; s]. Each s eliminates into the
// weight of its row, so the KKT system is that of the original problem, without its cost.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// The rows above if `give` is set, and otherwise the cost.
template <class Storage>
struct SpringMatrix {
  using Scalar = double;

  SpringMatrix(int, int) {}

  void multiply(const double* x, double* out) const {
    const auto [n, m, rows] = original->shape;
    const double* s = x + n;
    if (!give) return void(std::copy_n(s, rows, std::fill_n(out, n, 0.0)));
    original->C.multiply(x, out);
    std::copy_n(x, rows - m, out + m);
    for (int i = 0; i < rows; ++i) out[i] -= give[i] * s[i];
  }

  double row_times(int i, const double* x) const {
    const auto [n, m, rows] = original->shape;
    return (i < m ? original->C.row_times(i, x) : x[i - m]) - give[i] * x[n + i];
  }

  void add_transposed(const double* w, double* out) const {
    const auto [n, m, rows] = original->shape;
    original->C.add_transposed(w, out);
    add_scaled(1.0, w + m, out, rows - m);
    for (int i = 0; i < rows; ++i) out[n + i] -= give[i] * w[i];
  }

  const Problem<Storage>* original = nullptr;
  const double* give = nullptr;
};

template <class Storage>
struct SpringProblem : Problem<SpringMatrix<Storage>> {
  explicit SpringProblem(const Problem<Storage>& original)
      : Problem<SpringMatrix<Storage>>(
            {original.shape.variables + original.shape.rows, original.shape.rows, original.shape.rows}),
        give(original.shape.rows) {
    this->Q.original = this->C.original = &original;
    this->C.give = give.data();
    for (auto* ones : {&this->column_scale, &this->column_unit, &this->row_scale, &this->row_unit})
      std::fill(ones->begin(), ones->end(), 1.0);
    this->cost_scale = this->cost_unit = this->largest_curvature = 1;
  }
  SpringProblem(const SpringProblem&) = delete;

  // Call it when the original was scaled afresh. The weights are in the user's units, and infinite for hard rows.
  void set_weights(const Vector<double>& weights) {
    const Problem<Storage>& original = *this->C.original;
    double stiffest = kInfinity;
    for (size_t i = 0; i < give.size(); ++i) {
      give[i] = original.row_scale[i] / sqrt(weights[i]);
      if (give[i] > 0) stiffest = min(give[i], stiffest);
      this->row_norm[i] = give[i] > 0 ? 1 : original.row_norm[i];
    }
    for (double& entry : give) entry /= stiffest;
  }

  Vector<double> give;
};

template <class System>
class SpringSystem {
 public:
  using Storage = SpringMatrix<typename System::Storage>;
  static constexpr bool kUpdatesCheaply = false;
  static constexpr double kHandover = 1e-8;
  static constexpr double kMostCorrections = kInfinity;

  SpringSystem(const Problem<Storage>& problem, bool)
      : system_(*problem.C.original, false),
        give_(problem.C.give),
        rows_(problem.shape.rows),
        share_(rows_),
        weight_(rows_),
        offset_(rows_),
        original_dx_(problem.shape.variables - rows_) {}

  void forget() { system_.forget(); }

  void factor(double rho, const Vector<double>& weight) {
    compliance_ = 1 / (1 + rho);
    for (int i = 0; i < rows_; ++i) {
      // The row's own stiffness and its spring's are in series.
      share_[i] = 1 / (1 + weight[i] * give_[i] * give_[i] * compliance_);
      weight_[i] = share_[i] * weight[i];
    }
    system_.factor(rho, weight_);
  }

  void solve(const Vector<double>& r, const Vector<double>& t, const Vector<double>&, Vector<double>& dx,
             Vector<double>& dv, Vector<double>& dw) {
    const int n = original_dx_.size();
    for (int i = 0; i < rows_; ++i) offset_[i] = share_[i] * t[i] - weight_[i] * give_[i] * compliance_ * r[n + i];
    system_.solve(r, offset_, weight_, original_dx_, dv, dw);
    std::copy_n(original_dx_.begin(), n, dx.begin());
    for (int i = 0; i < rows_; ++i) {
      dx[n + i] = compliance_ * (r[n + i] + give_[i] * dw[i]);
      dv[i] -= give_[i] * dx[n + i];
    }
  }

 private:
  System system_;
  const double* give_;
  int rows_;
  double compliance_ = 1;
  Vector<double> share_, weight_, offset_, original_dx_;
};

}  // namespace robodiff
