// The Cholesky factor F of  S = M M' + a positive diagonal,  kept up to date as the rows of M come and go.
#pragma once

#include "matrix.hpp"

namespace robodiff {

class GramFactor {
 public:
  explicit GramFactor(int capacity)
      : capacity_(capacity),
        factor_(capacity, capacity),
        inverse_diagonal_(capacity),
        cosine_(capacity),
        sine_(capacity) {}

  void clear() { size_ = 0; }

  // `products` are those of the new row with each row, itself last.
  void append(const double* products, double diagonal) {
    double* entries = factor_.row(size_);
    std::copy_n(products, size_, entries);
    substitute_forward(entries, 0);
    close_row(products[size_], products[size_] - dot(entries, entries, size_), diagonal);
  }

  // The same for a new row in each lane, which is several times quicker. It overwrites the products.
  void append(Lanes* products, Lanes diagonal) {
    const int known = size_;
    int i = 0;
    for (; i + 4 <= known; i += 4) substitute_lanes<4>(products, i);
    for (; i < known; ++i) substitute_lanes<1>(products, i);
    for (int lane = 0; lane < kLanes; ++lane, ++i) {
      Lanes sum = products[i];
      for (int j = 0; j < i; ++j) sum -= (factor_.row(i)[j] = products[j][lane]) * products[j];
      close_row(products[i][lane], sum[lane], diagonal[lane]);
      products[i] = sum * inverse_diagonal_[i];
    }
  }

  // Deleting a row of the factor leaves one entry above the diagonal in each later row; rotations remove it.
  void remove(int position) {
    --size_;
    int i = position;
    for (; i + 4 <= size_; i += 4) move_up<4>(i, position);
    for (; i < size_; ++i) move_up<1>(i, position);
  }

  // z = F^-1 z, where the entries before `first` are done already.
  void substitute_forward(double* z, int first) const {
    int i = first;
    for (; i + 4 <= size_; i += 4) {
      double sums[4];
      dot_rows<4>(factor_.row(i), capacity_, z, 0, i, sums);
      for (int k = 0; k < 4; ++k) {
        sums[k] = z[i + k] - sums[k];
        for (int j = 0; j < k; ++j) sums[k] -= factor_.row(i + k)[i + j] * sums[j];
        sums[k] *= inverse_diagonal_[i + k];
      }
      std::copy_n(sums, 4, z + i);
    }
    for (; i < size_; ++i) z[i] = (z[i] - dot(factor_.row(i), z, i)) * inverse_diagonal_[i];
  }

  // z = -F'^-1 z
  void substitute_backward(double* z) const {
    int end = size_;
    for (; end % 4 != 0; --end) {
      z[end - 1] *= -inverse_diagonal_[end - 1];
      add_scaled(z[end - 1], factor_.row(end - 1), z, end - 1);
    }
    for (int i = end - 4; i >= 0; i -= 4) {
      double values[4];
      for (int k = 3; k >= 0; --k) {
        values[k] = z[i + k];
        for (int j = 3; j > k; --j) values[k] += factor_.row(i + j)[i + k] * values[j];
        values[k] *= -inverse_diagonal_[i + k];
      }
      std::copy_n(values, 4, z + i);
      add_four_scaled(values, factor_.row(i), factor_.row(i + 1), factor_.row(i + 2), factor_.row(i + 3), z, 0, i);
    }
  }

 private:
  void close_row(double norm, double left_over, double diagonal) {
    // What a dependent row leaves over is rounding, of either sign.
    const double root = sqrt(max(left_over, 4 * kEpsilon * norm) + diagonal);
    factor_.row(size_)[size_] = root;
    inverse_diagonal_[size_++] = 1 / root;
  }

  // Entries [first, first + kCount) of F^-1 z.
  template <int kCount>
  void substitute_lanes(Lanes* z, int first) const {
    Lanes sums[kCount];
    for (int k = 0; k < kCount; ++k) sums[k] = z[first + k];
    for (int j = 0; j < first; ++j)
      for (int k = 0; k < kCount; ++k) sums[k] -= factor_.row(first + k)[j] * z[j];
    for (int k = 0; k < kCount; ++k) {
      for (int j = 0; j < k; ++j) sums[k] -= factor_.row(first + k)[first + j] * sums[j];
      z[first + k] = sums[k] *= inverse_diagonal_[first + k];
    }
  }

  // Makes rows [first, first + kCount) from the ones below them. Each is a chain of rotations, so they go abreast.
  template <int kCount>
  void move_up(int first, int position) {
    double carried[kCount];
    double* rows[kCount + 1];
    for (int k = 0; k <= kCount; ++k) rows[k] = factor_.row(first + k);
    for (int k = 0; k < kCount; ++k) carried[k] = rows[k + 1][position], std::copy_n(rows[k + 1], position, rows[k]);
    const auto rotate = [&](int k, int j, double cosine, double sine) {
      const double next = rows[k + 1][j + 1];
      rows[k][j] = cosine * carried[k] + sine * next;
      carried[k] = cosine * next - sine * carried[k];
    };
    for (int j = position; j < first; ++j) {
      const double cosine = cosine_[j], sine = sine_[j];
      for (int k = 0; k < kCount; ++k) rotate(k, j, cosine, sine);
    }
    for (int k = 0, i = first; k < kCount; ++k, ++i) {
      const double last = rows[k + 1][i + 1], root = sqrt(carried[k] * carried[k] + last * last), inverse = 1 / root;
      const double cosine = carried[k] * inverse, sine = last * inverse;
      rows[k][i] = root, inverse_diagonal_[i] = inverse, cosine_[i] = cosine, sine_[i] = sine;
      for (int later = k + 1; later < kCount; ++later) rotate(later, i, cosine, sine);
    }
  }

  int capacity_, size_ = 0;
  Matrix<double> factor_;
  Vector<double> inverse_diagonal_, cosine_, sine_;
};

}  // namespace robodiff
