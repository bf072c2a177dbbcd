// The Cholesky factor L of a dense Q plus a diagonal, and its inverse. Both skip the zeros that each row of Q begins
// with, so a diagonal, block-diagonal or banded Q costs little more than reading it.
#pragma once

#include "linalg/matrix.hpp"

namespace robodiff {

class CostRoot {
 public:
  explicit CostRoot(int n)
      : n_(n),
        panels_((n + kLanes - 1) / kLanes),
        entries_(size_t(panels_) * (panels_ + 3) / 2 * kLanes),
        inverse_diagonal_(panels_ * kLanes),
        begin_(panels_),
        inverse_(n, n),
        scales_(n) {}

  // Factors Q + relative * |diag Q| + absolute * I. Returns the smallest pivot, or zero if one is not positive.
  double factor(const Matrix<double>& Q, double relative, double absolute) {
    double smallest = kInfinity;
    factor_is_diagonal_ = true;
    for (int p = 0; p < panels_; ++p) {
      const int first = p * kLanes, count = std::min(kLanes, n_ - first);
      Lanes* own = panel(p);
      read_panel(Q, p);
      for (int k = 0; k < count; ++k) own[first + k][k] += relative * abs(Q.diagonal(first + k)) + absolute;
      for (int earlier = begin_[p] / kLanes; earlier < p; ++earlier) substitute(earlier, begin_[p], own);

      Lanes sums[kLanes];
      eliminate(p, begin_[p], own, sums);
      for (int k = 0; k < kLanes; ++k) {
        for (int j = 0; j < k; ++j) sums[k] -= sums[j][k] * sums[j];
        const double pivot = k < count ? sums[k][k] : 1;
        if (!(pivot > 0)) return 0;
        if (k < count) smallest = min(pivot, smallest);
        own[first + k] = sums[k] *= inverse_diagonal_[first + k] = 1 / sqrt(pivot);
      }
    }
    return smallest;
  }

  // Makes the last factor the one that the products below use. Returns the trace of the factored matrix's inverse.
  // L^-1 is explicit so that those products vectorise.
  double invert() {
    if ((is_diagonal_ = factor_is_diagonal_)) {
      std::copy_n(inverse_diagonal_.begin(), n_, scales_.begin());
      return dot(scales_, scales_);
    }
    Lanes *columns = panel(panels_), squares{};
    for (int p = 0; p < panels_; ++p) {
      const int first = p * kLanes, count = std::min(kLanes, n_ - first);
      std::fill(columns + first, columns + panels_ * kLanes, Lanes{});
      for (int k = 0; k < count; ++k) columns[first + k][k] = 1;
      for (int later = p; later < panels_; ++later) substitute(later, first, columns);
      for (int i = first; i < n_; ++i) {
        squares += columns[i] * columns[i];
        for (int k = 0; k < kLanes; ++k)
          if (k < count) inverse_.row(i)[first + k] = columns[i][k];
      }
    }
    inverse_.find_spans();
    double trace;
    add_across<1>(&squares, &trace);
    return trace;
  }

  // The same as factoring and inverting rho * I.
  void set_uniform(double rho) {
    is_diagonal_ = true;
    std::fill(scales_.begin(), scales_.end(), 1 / sqrt(rho));
  }

  // to = L^-1 from
  void whiten(const double* from, double* __restrict to) const {
    if (!is_diagonal_) return inverse_.multiply(from, to);
    for (int j = 0; j < n_; ++j) to[j] = scales_[j] * from[j];
  }

  // to = L'^-1 from
  void unwhiten(const double* from, double* to) const {
    if (is_diagonal_) return whiten(from, to);
    std::fill_n(to, n_, 0.0);
    inverse_.add_transposed(from, to);
  }

 private:
  // A panel is kLanes rows of L, one in each lane, up to the diagonal. The one after the last is scratch.
  Lanes* panel(int p) { return entries_.data() + size_t(p) * (p + 1) / 2 * kLanes; }

  // By symmetry, the rows of a panel lie side by side in each row of Q. Rows beyond the last are zero.
  void read_panel(const Matrix<double>& Q, int p) {
    const int first = p * kLanes;
    Lanes row{}, *own = panel(p);
    for (int k = 0; k < kLanes; ++k) row[k] = first + k;
    for (int j = 0; j < first + kLanes; ++j) own[j] = row < double(n_) ? load_lanes(Q.row(j) + first) : Lanes{};
    for (begin_[p] = 0; begin_[p] < first && !any(own[begin_[p]] != 0);) ++begin_[p];
    factor_is_diagonal_ &= begin_[p] == first;
    for (int j = first; j < first + kLanes; ++j) factor_is_diagonal_ &= !any((own[j] != 0) & (row > double(j)));
  }

  // What the rows of panel p leave of z, once the columns before that panel are accounted for.
  [[gnu::always_inline]] void eliminate(int p, int begin, const Lanes* z, Lanes* sums) {
    const double* rows = reinterpret_cast<const double*>(panel(p));
    for (int k = 0; k < kLanes; ++k) sums[k] = z[p * kLanes + k];
    for (int j = std::max(begin, begin_[p]); j < p * kLanes; ++j)
      for (int k = 0; k < kLanes; ++k) sums[k] -= rows[j * kLanes + k] * z[j];
  }

  // The entries of z = L^-1 z that belong to panel p. Those before `begin` are zero.
  void substitute(int p, int begin, Lanes* z) {
    const int first = p * kLanes;
    const Lanes* corner = panel(p) + first;
    Lanes sums[kLanes];
    eliminate(p, begin, z, sums);
    for (int k = 0; k < kLanes; ++k) {
      for (int j = 0; j < k; ++j) sums[k] -= corner[j][k] * sums[j];
      z[first + k] = sums[k] *= inverse_diagonal_[first + k];
    }
  }

  int n_, panels_;
  Vector<Lanes> entries_;
  Vector<double> inverse_diagonal_;
  Vector<int> begin_;  // per panel, its first column that is not zero
  Matrix<double> inverse_;
  Vector<double> scales_;  // stand in for the inverse if it is diagonal
  bool factor_is_diagonal_ = false, is_diagonal_ = false;
};

}  // namespace robodiff
