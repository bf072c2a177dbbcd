// A dense row-major matrix of doubles or of lanes, with the products that the solvers need.
#pragma once

#include <algorithm>

#include "linalg/lane_algebra.hpp"

namespace robodiff {

inline Lanes load_lanes(const double* from) {
  Lanes values;
  std::memcpy(&values, from, sizeof values);
  return values;
}

// out[k] = the sum of the lanes of sums[k]
template <int kCount>
[[gnu::always_inline]] inline void add_across(const Lanes* sums, double* out) {
#ifdef __AVX2__
  if constexpr (kCount == 4) {
    const Lanes low = _mm256_hadd_pd(sums[0], sums[1]), high = _mm256_hadd_pd(sums[2], sums[3]);
    return _mm256_storeu_pd(out, _mm256_permute2f128_pd(low, high, 0x21) + _mm256_blend_pd(low, high, 0b1100));
  }
#endif
  for (int k = 0; k < kCount; ++k)
    out[k] =
        kLanes == 2 ? sums[k][0] + sums[k][1] : (sums[k][0] + sums[k][kLanes - 2]) + (sums[k][1] + sums[k][kLanes - 1]);
}

// out[k] = the sum over [begin, end) of rows[k * stride + j] * x[j], for kCount rows.
template <int kCount>
[[gnu::always_inline]] inline void dot_rows(const double* rows, int stride, const double* x, int begin, int end,
                                            double* out) {
  if (end - begin < kLanes) {
    double sums[kCount] = {};
    for (int j = begin; j < end && j < begin + kLanes - 1; ++j)
      for (int k = 0; k < kCount; ++k) sums[k] += rows[k * stride + j] * x[j];
    return void(std::copy_n(sums, kCount, out));
  }
  // The first load is masked to leave a whole number of further ones, so no scalar loop is needed.
  static constexpr double kMask[] = {1, 1, 1, 1, 0, 0, 0};
  const int first = (end - begin - 1) % kLanes + 1;
  const Lanes head = load_lanes(x + begin) * load_lanes(kMask + 4 - first);
  Lanes sums[kCount];
  for (int k = 0; k < kCount; ++k) sums[k] = load_lanes(rows + k * stride + begin) * head;
  for (int j = begin + first; j < end; j += kLanes)
    for (int k = 0; k < kCount; ++k) sums[k] += load_lanes(rows + k * stride + j) * load_lanes(x + j);
  add_across<kCount>(sums, out);
}

template <class T>
inline T dot(const T* a, const T* b, int size) {
  T sum{};
  if constexpr (kWidth<T> == 1)
    dot_rows<1>(a, 0, b, 0, size, &sum);
  else
    for (int j = 0; j < size; ++j) sum += a[j] * b[j];
  return sum;
}

template <class T>
inline T dot(const Vector<T>& a, const Vector<T>& b) {
  return dot(a.data(), b.data(), a.size());
}

template <class T>
inline void add_scaled(T factor, const T* __restrict from, T* __restrict to, int size) {
  for (int j = 0; j < size; ++j) to[j] += factor * from[j];
}

// to += the sum of factors[k] * from[k], for four vectors in one pass.
template <class T>
inline void add_four_scaled(const T* factors, const T* a, const T* b, const T* c, const T* d, T* __restrict to,
                            int begin, int end) {
  const T fa = factors[0], fb = factors[1], fc = factors[2], fd = factors[3];
  for (int j = begin; j < end; ++j) to[j] = to[j] + fa * a[j] + fb * b[j] + fc * c[j] + fd * d[j];
}

// to += the sum of factors[k] * (the vector at from + k * stride), over `count` vectors.
inline void add_columns(const double* factors, int count, const double* from, int64_t stride, double* to, int begin,
                        int end) {
  int k = 0;
  for (; k + 4 <= count; k += 4, from += 4 * stride)
    add_four_scaled(factors + k, from, from + stride, from + 2 * stride, from + 3 * stride, to, begin, end);
  for (; k < count; ++k, from += stride) add_scaled(factors[k], from + begin, to + begin, end - begin);
}

template <class T>
class Matrix {
 public:
  using Scalar = T;

  // Rows are multiplied kBlock at a time. The storage is padded so that a tile may read past the last entry.
  static constexpr int kBlock = 4;

  Matrix(int rows, int columns)
      : rows_(rows),
        columns_(columns),
        entries_(size_t(rows + kBlock) * columns + kBlock),
        spans_((rows + kBlock - 1) / kBlock, Span{0, columns}) {}

  int rows() const { return rows_; }
  int columns() const { return columns_; }
  T* row(int i) { return entries_.data() + size_t(i) * columns_; }
  const T* row(int i) const { return entries_.data() + size_t(i) * columns_; }
  int row_length(int i) const { return spans_[i / kBlock].end; }  // only zeros follow
  T diagonal(int i) const { return row(i)[i]; }

  // Records where each block's leading and trailing zeros end, so that products skip them: control problems
  // are block triangular or banded. Call it after the entries change.
  void find_spans() {
    if constexpr (kWidth<T> == 1) {
      for (Span& span : spans_) span = {columns_, 0};
      for (int i = 0; i < rows_; ++i) {
        const Span own = nonzero_span(row(i), columns_);
        Span& span = spans_[i / kBlock];
        if (own.begin < own.end) span = {std::min(span.begin, own.begin), std::max(span.end, own.end)};
      }
    }
  }

  // out = M x
  void multiply(const T* x, T* out) const {
    if constexpr (kWidth<T> > 1)
      lanes_->multiply(columns_, rows_, row(0), x, out);
    else
      multiply_within_spans(x, out);
  }

  T row_times(int i, const T* x) const { return dot(row(i), x, row_length(i)); }

  // out += M' w
  void add_transposed(const T* w, T* __restrict out) const {
    if constexpr (kWidth<T> > 1) return lanes_->add_transposed(columns_, rows_, row(0), w, out);
    int i = 0;
    for (; i + kBlock <= rows_; i += kBlock) {
      if (!any((w[i] != 0) | (w[i + 1] != 0) | (w[i + 2] != 0) | (w[i + 3] != 0))) continue;
      const Span span = spans_[i / kBlock];
      add_four_scaled(w + i, row(i), row(i + 1), row(i + 2), row(i + 3), out, span.begin, span.end);
    }
    for (; i < rows_; ++i) add_scaled(w[i], row(i), out, columns_);
  }

  // Calls visit(column, entry) along row i, but for the zeros that find_spans found.
  template <class Visit>
  void visit_row(int i, Visit visit) {
    T* entries = row(i);
    const Span span = kWidth<T> == 1 ? spans_[i / kBlock] : Span{0, columns_};
    for (int j = span.begin; j < span.end; ++j) visit(j, entries[j]);
  }

 private:
  struct Span {
    int begin, end;
  };

  static Span nonzero_span(const double* values, int size) {
    Span span{0, size};
    while (span.end >= kLanes && !any(load_lanes(values + span.end - kLanes) != 0)) span.end -= kLanes;
    while (span.begin + kLanes <= span.end && !any(load_lanes(values + span.begin) != 0)) span.begin += kLanes;
    while (span.end > 0 && values[span.end - 1] == 0) --span.end;
    while (span.begin < span.end && values[span.begin] == 0) ++span.begin;
    return span;
  }

  void multiply_within_spans(const double* x, double* out) const {
    const Span used = nonzero_span(x, columns_);
    if (used.begin >= used.end) return void(std::fill_n(out, rows_, 0.0));
    for (int i = 0; i < rows_; i += kBlock) {
      const Span span = spans_[i / kBlock];
      const int begin = std::max(span.begin, used.begin), end = std::min(span.end, used.end);
      if (i + kBlock <= rows_) {
        dot_rows<kBlock>(row(i), columns_, x, begin, end, out + i);
      } else {
        for (int k = i; k < rows_; ++k) dot_rows<1>(row(k), columns_, x, begin, end, out + k);
      }
    }
  }

  int rows_, columns_;
  Vector<T> entries_;
  Vector<Span> spans_;
  const LaneAlgebra* lanes_ = &LaneAlgebra::for_columns(columns_);
};

}  // namespace robodiff
