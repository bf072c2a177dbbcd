// The Cholesky factor F of  S = M M' + a positive diagonal,  kept up to date as the rows of M come and go.
#pragma once

#include "linalg/matrix.hpp"

namespace robodiff {

class GramFactor {
 public:
  explicit GramFactor(int capacity)
      : entries_(start_of(capacity + kLanes)),
        inverse_diagonal_(capacity + kLanes),
        cosine_(capacity),
        sine_(capacity) {}

  void clear() { size_ = 0; }

  // `products` are those of the new row with each row, itself last.
  void append(const double* products, double diagonal) {
    double* entries = row(size_);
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
      for (int j = 0; j < i; ++j) sum -= (row(i)[j] = products[j][lane]) * products[j];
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

  // z = F^-1 z, where the entries before `first` are done already. z must have room for whole lanes.
  void substitute_forward(double* z, int first) {
    for (int i = first / kLanes * kLanes; i < size_; i += kLanes) {
      const double* rows = row(i);
      const int stride = i + kLanes;
      Lanes products[kLanes] = {}, solved{};
      for (int j = 0; j < i; j += kLanes)
        for (int k = 0; k < kLanes; ++k) products[k] += load_lanes(rows + k * stride + j) * load_lanes(z + j);
      double values[kLanes];
      add_across<kLanes>(products, values);
      for (int k = 0; k < kLanes && i + k < size_; ++k) {
        values[k] = z[i + k] - values[k];
        for (int j = 0; j < k; ++j) values[k] -= rows[k * stride + i + j] * values[j];
        solved[k] = values[k] = i + k < first ? z[i + k] : values[k] * inverse_diagonal_[i + k];
      }
      // In one piece, because the next block's load would otherwise have to wait for the pieces.
      std::memcpy(z + i, &solved, sizeof solved);
    }
  }

  // out = -F'^-1 z. Both must have room for whole lanes.
  void substitute_backward(const double* z, double* out) {
    const int end = (size_ + kLanes - 1) / kLanes * kLanes, count = size_ - (end - kLanes);
    for (int i = end - kLanes; i >= 0; i -= kLanes) {
      // The block that was solved last comes last, so that the rest need not wait for it.
      Lanes sums[kLanes] = {load_lanes(z + i)};
      for (int below = end - kLanes; below > i; below -= kLanes) {
        const double* rows = row(below) + i;
        for (int k = 0; k < kLanes; ++k)
          if (below + kLanes < end || k < count) sums[k] += out[below + k] * load_lanes(rows + k * (below + kLanes));
      }
      for (int k = kLanes - 1; k > 0; --k) sums[k - 1] += sums[k];
      double values[kLanes];
      for (int k = 0; k < kLanes; ++k) values[k] = sums[0][k];
      const double* corner = row(i) + i;
      for (int k = kLanes - 1; k >= 0; --k) {
        if (i + k >= size_) continue;
        out[i + k] = values[k] *= -inverse_diagonal_[i + k];
        for (int j = 0; j < k; ++j) values[j] += corner[k * (i + kLanes) + j] * values[k];
      }
    }
  }

 private:
  // Rows come in blocks of kLanes, each as long as its last row.
  static size_t start_of(size_t i) {
    const size_t first = i / kLanes * kLanes;
    return (first + kLanes) * (2 * i - first) / 2;
  }
  double* row(int i) { return entries_.data() + start_of(i); }

  void close_row(double norm, double left_over, double diagonal) {
    // What a dependent row leaves over is rounding, of either sign.
    const double root = sqrt(max(left_over, 4 * kEpsilon * norm) + diagonal);
    row(size_)[size_] = root;
    inverse_diagonal_[size_++] = 1 / root;
  }

  // Entries [first, first + kCount) of F^-1 z.
  template <int kCount>
  void substitute_lanes(Lanes* z, int first) {
    Lanes sums[kCount];
    for (int k = 0; k < kCount; ++k) sums[k] = z[first + k];
    for (int j = 0; j < first; ++j)
      for (int k = 0; k < kCount; ++k) sums[k] -= row(first + k)[j] * z[j];
    for (int k = 0; k < kCount; ++k) {
      for (int j = 0; j < k; ++j) sums[k] -= row(first + k)[first + j] * sums[j];
      z[first + k] = sums[k] *= inverse_diagonal_[first + k];
    }
  }

  // Makes rows [first, first + kCount) from the ones below them. Each is a chain of rotations, so they go abreast.
  template <int kCount>
  void move_up(int first, int position) {
    double carried[kCount];
    double* rows[kCount + 1];
    for (int k = 0; k <= kCount; ++k) rows[k] = row(first + k);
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

  int size_ = 0;
  Vector<double> entries_, inverse_diagonal_, cosine_, sine_;
};

}  // namespace robodiff
