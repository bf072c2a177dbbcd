// The KKT system of a dense problem, reduced to the n-by-n matrix Q + rho I + [C; I]' W [C; I].
//
// Every linear solver offers the methods this interface, with R = [C; I] and a diagonal W >= 0:
//   factor(rho, W)
//   solve(r, t, W, dx, dv, dw):  (Q + rho I) dx + R' dw = r,  dv = R dx,  dw = W dv + t
#pragma once

#include "kkt/guard.hpp"
#include "linalg/dense_algebra.hpp"
#include "qp/problem.hpp"

namespace robodiff {

template <class T>
class NormalEquations {
 public:
  using Storage = Matrix<T>;

  // The fall in complementarity after which the interior-point method first tries to polish.
  static constexpr double kHandover = 1e-4;
  // Polishing gives up when it finds more rows than this on the wrong side.
  static constexpr double kMostCorrections = kInfinity;

  // Without `use_cost`, Q is taken as zero.
  explicit NormalEquations(const Problem<Storage>& problem, bool use_cost = true)
      : p_(problem),
        n_(problem.shape.variables),
        use_cost_(use_cost),
        factor_(n_, n_),
        scratch_(size_t(kWidth<T> == 1 ? kCachedRows : 2) * n_) {}

  // The smallest pivot of Q + relative * |diag Q| + absolute * I. It is not positive if that matrix is indefinite.
  T smallest_cost_pivot(double relative, T absolute) {
    for (int i = 0; i < n_; ++i) {
      std::copy_n(p_.Q.row(i), i + 1, factor_.row(i));
      factor_.row(i)[i] += relative * abs(p_.Q.diagonal(i)) + absolute;
    }
    return decompose();
  }

  void factor(T rho, const Vector<T>& weight) {
    for (double guard = kDiagonalGuard; guard < 1; guard *= kGuardGrowth) {
      assemble(weight);
      for (int i = 0; i < n_; ++i) factor_.row(i)[i] += rho + guard * factor_.row(i)[i];
      if (any(decompose() > 0) || kWidth<T> > 1) return;
    }
  }

  void solve(const Vector<T>& r, const Vector<T>& t, const Vector<T>& weight, Vector<T>& dx, Vector<T>& dv,
             Vector<T>& dw) {
    for (int j = 0; j < n_; ++j) dx[j] = -r[j];
    p_.add_transposed_rows(t, dx);
    substitute(dx.data());
    p_.multiply_rows(dx, dv);
    for (int i = 0; i < p_.shape.rows; ++i) dw[i] = weight[i] * dv[i] + t[i];
  }

 private:
  static constexpr int kCachedRows = 48;  // rows of C that stay in the first-level cache

  void assemble(const Vector<T>& weight) {
    for (int i = 0; i < n_; ++i) {
      const T* cost = p_.Q.row(i);
      T* target = factor_.row(i);
      for (int j = 0; j <= i; ++j) target[j] = use_cost_ ? cost[j] : T{};
    }
    const int m = p_.shape.general_rows;
    for (int i = m; i < p_.shape.rows; ++i) factor_.row(i - m)[i - m] += weight[i];
    if constexpr (kWidth<T> == 1) {
      int count = 0, width = 0;
      for (int i = 0; i < m; ++i) {
        if (weight[i] == 0) continue;
        const double root = sqrt(weight[i]);
        for (int j = 0; j < n_; ++j) scratch_[count * n_ + j] = root * p_.C.row(i)[j];
        width = std::max(p_.C.row_length(i), width);
        if (++count == kCachedRows) add_gram(scratch_.data(), count, width, n_, factor_.row(0)), count = width = 0;
      }
      add_gram(scratch_.data(), count, width, n_, factor_.row(0));
    } else {
      lanes_.add_gram(n_, m, p_.C.row(0), weight.data(), factor_.row(0));
    }
  }

  // L D L' with a unit L, in place, with the inverse of D on the diagonal. Returns the smallest pivot.
  T decompose() {
    if constexpr (kWidth<T> == 1) {
      if (!factor_cholesky(factor_.row(0), n_)) return 0;
      double smallest = kInfinity;
      for (int j = 0; j < n_; ++j) scratch_[j] = 1 / factor_.diagonal(j);
      for (int i = 0; i < n_; ++i) {
        smallest = min(factor_.diagonal(i) * factor_.diagonal(i), smallest);
        factor_.row(i)[i] = scratch_[i] * scratch_[i];
        for (int j = 0; j < i; ++j) factor_.row(i)[j] *= scratch_[j];
      }
      return smallest;
    } else {
      return lanes_.decompose(n_, factor_.row(0), scratch_.data());
    }
  }

  // x = -(L D L')^-1 x
  void substitute(Lanes* x) const { lanes_.substitute(n_, factor_.row(0), x); }
  void substitute(double* x) const {
    constexpr int kBlock = Storage::kBlock;
    for (int i = 0; i < n_; i += kBlock) {
      double sums[kBlock];
      dot_rows<kBlock>(factor_.row(i), n_, x, 0, i, sums);
      for (int k = 0; k < kBlock && i + k < n_; ++k) {
        double value = x[i + k] - sums[k];
        for (int j = 0; j < k; ++j) value -= factor_.row(i + k)[i + j] * x[i + j];
        x[i + k] = value;
      }
    }
    for (int i = 0; i < n_; ++i) x[i] *= -factor_.diagonal(i);
    for (int i = n_ - 1; i > 0; --i) add_scaled(-x[i], factor_.row(i), x, i);
  }

  const Problem<Storage>& p_;
  int n_;
  bool use_cost_;
  Storage factor_;
  Vector<T> scratch_;
  const LaneAlgebra& lanes_ = LaneAlgebra::for_columns(n_);
};

}  // namespace robodiff
