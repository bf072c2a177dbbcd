// The KKT system of a sparse problem, as the quasi-definite matrix [Q + rho I + W of the bounds, C'; C, -1 / W].
// The interface is that of normal_equations.hpp.
#pragma once

#include <array>
#include <optional>
#include <utility>

#include "kkt/guard.hpp"
#include "linalg/sparse_ldl.hpp"
#include "linalg/sparse_matrix.hpp"
#include "qp/problem.hpp"

namespace robodiff {

class SparseSystem {
 public:
  using Storage = SparseMatrix;
  static constexpr bool kUpdatesCheaply = false;
  static constexpr double kHandover = 1e-8;  // large problems show their active set late
  // A guess of the active set that is wrong in more rows is a degenerate one, which correcting makes worse.
  static constexpr double kMostCorrections = 16;

  // Without `use_cost`, Q is taken as zero. The problem's pattern must not change after the first use.
  explicit SparseSystem(const Problem<Storage>& problem, bool use_cost = true)
      : p_(problem), n_(problem.shape.variables), m_(problem.shape.general_rows), use_cost_(use_cost), shift_(n_) {
    for (Vector<double>* vector : {&diagonal_, &right_, &result_, &residual_}) vector->resize(n_ + m_);
    for (int k = 0; k < kRefinements; ++k) directions_[k].resize(n_ + m_), images_[k].resize(n_ + m_);
    factored_weight_.resize(problem.shape.rows);
  }

  // The smallest pivot of Q + relative * |diag Q| + absolute * I, or a lower bound on it that is positive too.
  double smallest_cost_pivot(double relative, double absolute) {
    double dominance = kInfinity;
    for (int i = 0; i < n_; ++i) {
      const double own = p_.Q.diagonal(i);
      double margin = diagonal_[i] = own + relative * abs(own) + absolute;
      if (!(margin > 0)) return 0;
      for (int k = p_.Q.starts[i]; k < p_.Q.starts[i + 1]; ++k)
        margin -= p_.Q.columns[k] == i ? 0 : abs(p_.Q.values[k]);
      dominance = min(margin, dominance);
    }
    if (dominance > 0) return dominance;
    if (!cost_ldl_) cost_ldl_.emplace(analyse(0));
    gather_entries(0, factored_weight_);
    return cost_ldl_->factor(diagonal_.data(), entries_.data(), false) ? cost_ldl_->smallest_pivot() : 0;
  }

  // Call it when Q or C has changed.
  void forget() { rho_ = -1, next_guard_ = 0; }

  void factor(double rho, const Vector<double>& weight) {
    if (rho == rho_ && weight == factored_weight_) return;
    rho_ = rho, factored_weight_ = weight;
    if (!ldl_) ldl_.emplace(analyse(m_));
    gather_entries(m_, weight);
    for (int j = 0; j < n_; ++j) shift_[j] = rho + (p_.shape.rows > m_ ? weight[m_ + j] : 0);
    // Without pivoting, elimination is stable only if both diagonal blocks keep clear of zero. What the guard adds to
    // them, refinement takes back. It grows when refinement has failed, and dies away while it succeeds.
    for (guard_ = next_guard_; guard_ < kMostGuard; guard_ = kGuardGrowth * (guard_ + kLeastGuard)) {
      for (int j = 0; j < n_; ++j) diagonal_[j] = shift_[j] + guard_ + kLeastGuard + (use_cost_ ? p_.Q.diagonal(j) : 0);
      for (int i = 0; i < m_; ++i) diagonal_[n_ + i] = weight[i] > 0 ? -1 / weight[i] - guard_ : -1;
      if (ldl_->factor(diagonal_.data(), entries_.data(), true)) break;
    }
    next_guard_ = guard_ > kLeastGuard ? kGuardDecay * guard_ : 0;
  }

  void solve(const Vector<double>& r, const Vector<double>& t, const Vector<double>& weight, Vector<double>& dx,
             Vector<double>& dv, Vector<double>& dw) {
    for (int j = 0; j < n_; ++j) right_[j] = r[j] - (p_.shape.rows > m_ ? t[m_ + j] : 0);
    for (int i = 0; i < m_; ++i) right_[n_ + i] = weight[i] > 0 ? -t[i] / weight[i] : 0;
    result_ = right_;
    ldl_->solve(result_.data());
    refine(r, weight);

    std::copy_n(result_.begin(), n_, dx.begin());
    for (int i = 0; i < m_; ++i) {
      dw[i] = result_[n_ + i];
      // For a stiff row, the multiplier is the accurate one of the two.
      dv[i] = weight[i] > 1 ? (dw[i] - t[i]) / weight[i] : p_.C.row_times(i, dx.data());
    }
    for (int i = m_; i < p_.shape.rows; ++i) dv[i] = dx[i - m_], dw[i] = weight[i] * dv[i] + t[i];
  }

 private:
  // The guard's range, the most that it grows to for refinement's sake, and its fall at each factorization.
  static constexpr double kLeastGuard = 1e-13, kMostGuard = 1e3, kMostKeptGuard = 1e-8, kGuardDecay = 0.1;
  static constexpr int kRefinements = 8;
  // Squared residuals, beside the right-hand side's. Refinement aims for the first, and has failed above the second.
  static constexpr double kRefined = 1e-6, kUnrefined = 1e-2;
  // A step that leaves this share of the squared residual has stalled. One longer than the second is mostly rounding.
  static constexpr double kRefinementStall = 0.9, kLongestCorrection = 1e3;

  // Calls visit(row, column, value) for each entry below the diagonal, with the first `rows` rows of C.
  template <class Visit>
  void visit_entries(int rows, Visit visit) const {
    for (int i = 0; use_cost_ && i < n_; ++i)
      for (int k = p_.Q.starts[i]; k < p_.Q.starts[i + 1] && p_.Q.columns[k] < i; ++k)
        visit(i, p_.Q.columns[k], p_.Q.values[k]);
    for (int i = 0; i < rows; ++i)
      for (int k = p_.C.starts[i]; k < p_.C.starts[i + 1]; ++k) visit(n_ + i, p_.C.columns[k], p_.C.values[k]);
  }

  SparseLdl analyse(int rows) {
    std::vector<int> entry_rows, entry_columns;
    visit_entries(rows, [&](int i, int j, double) { entry_rows.push_back(i), entry_columns.push_back(j); });
    entries_.resize(std::max(entries_.size(), entry_rows.size()));
    return SparseLdl(n_ + rows, entry_rows, entry_columns);
  }

  void gather_entries(int rows, const Vector<double>& weight) {
    double* next = entries_.data();
    visit_entries(rows, [&](int i, int, double value) { *next++ = i < n_ || weight[i - n_] > 0 ? value : 0; });
  }

  // image = K point. A slight row counts by its weight, as the change of its multiplier does.
  void multiply(const Vector<double>& point, const Vector<double>& weight, Vector<double>& image) const {
    use_cost_ ? p_.Q.multiply(point.data(), image.data()) : set_zero(image);
    p_.C.add_transposed(point.data() + n_, image.data());
    for (int j = 0; j < n_; ++j) image[j] += shift_[j] * point[j];
    for (int i = 0; i < m_; ++i)
      image[n_ + i] =
          weight[i] > 0 ? (p_.C.row_times(i, point.data()) - point[n_ + i] / weight[i]) * min(weight[i], 1.0) : 0;
  }

  // The generalised conjugate residual method, with the factorization as preconditioner. Unlike plain iterative
  // refinement it cannot diverge, and it undoes each repaired pivot in about one step.
  void refine(const Vector<double>& r, const Vector<double>& weight) {
    for (int i = 0; i < m_; ++i) right_[n_ + i] *= min(weight[i], 1.0);
    const double scale = dot(r, r) + dot(right_.data() + n_, right_.data() + n_, m_);
    multiply(result_, weight, residual_);
    for (int k = 0; k < n_ + m_; ++k) residual_[k] = right_[k] - residual_[k];
    double error = dot(residual_, residual_);
    const double first_error = error;
    for (int step = 0; step < kRefinements && error > kRefined * scale; ++step) {
      Vector<double>&direction = directions_[step], &image = images_[step];
      direction = residual_;
      for (int i = 0; i < m_; ++i) direction[n_ + i] = weight[i] > 0 ? direction[n_ + i] / min(weight[i], 1.0) : 0;
      ldl_->solve(direction.data());
      multiply(direction, weight, image);
      for (int earlier = 0; earlier < step; ++earlier) {
        const double overlap = -dot(image, images_[earlier]) / squares_[earlier];
        add_scaled(overlap, images_[earlier].data(), image.data(), n_ + m_);
        add_scaled(overlap, directions_[earlier].data(), direction.data(), n_ + m_);
      }
      squares_[step] = dot(image, image);
      const double length = dot(residual_, image) / squares_[step];
      if (!(abs(length) < kLongestCorrection)) break;
      add_scaled(length, direction.data(), result_.data(), n_ + m_);
      add_scaled(-length, image.data(), residual_.data(), n_ + m_);
      const double before = std::exchange(error, dot(residual_, residual_));
      if (error > kRefinementStall * before && error < kUnrefined * scale) break;
    }
    if (error > kUnrefined * scale && first_error > scale)
      next_guard_ = min(kGuardGrowth * (guard_ + kLeastGuard), kMostKeptGuard);
  }

  const Problem<Storage>& p_;
  int n_, m_;
  bool use_cost_;
  double rho_ = -1, guard_ = 0, next_guard_ = 0;
  std::optional<SparseLdl> ldl_, cost_ldl_;
  Vector<double> shift_, diagonal_, entries_, factored_weight_, right_, result_, residual_;
  std::array<Vector<double>, kRefinements> directions_, images_;
  std::array<double, kRefinements> squares_;
};

}  // namespace robodiff
