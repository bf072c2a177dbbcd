// Products of matrices too small for a general library to pay. Their rows are padded with zeros to whole SIMD vectors.
#pragma once

#include "linalg/matrix.hpp"

namespace robodiff {

constexpr int padded(int size) { return (size + kLanes - 1) / kLanes * kLanes; }

inline void store_lanes(Lanes values, double* to) { std::memcpy(to, &values, sizeof values); }

// out += the sum of factors[k] * (row k), over `width` entries. The rows are padded, but `out` need not be.
[[gnu::always_inline]] inline void add_rows(const double* factors, int count, const double* rows, int width,
                                            double* out) {
  const int stride = padded(width);
  for (int j = 0; j < width; j += kLanes) {
    Lanes even{}, odd{};
    const double* row = rows + j;
    int k = 0;
    for (; k + 2 <= count; k += 2, row += 2 * stride)
      even += factors[k] * load_lanes(row), odd += factors[k + 1] * load_lanes(row + stride);
    if (k < count) even += factors[k] * load_lanes(row);
    even += odd;
    if (j + kLanes <= width) {
      store_lanes(load_lanes(out + j) + even, out + j);
    } else {
      for (int l = 0; l < kLanes - 1; ++l)
        if (j + l < width) out[j + l] += even[l];
    }
  }
}

// out[k] = (row k) . x, for padded rows.
[[gnu::always_inline]] inline void multiply_rows(const double* rows, int count, int width, const double* x,
                                                 double* out) {
  const int stride = padded(width);
  int k = 0;
  for (; k + 4 <= count; k += 4) dot_rows<4>(rows + k * stride, stride, x, 0, width, out + k);
  for (; k < count; ++k) dot_rows<1>(rows + k * stride, stride, x, 0, width, out + k);
}

// kRows rows and kPacks vectors of out (+)= A'B, in registers.
template <bool kAdds, int kRows, int kPacks>
inline void multiply_tile(const double* a, int a_stride, const double* b, int depth, int stride, double* out) {
  Lanes sums[kRows][kPacks];
  for (int i = 0; i < kRows; ++i)
    for (int j = 0; j < kPacks; ++j) sums[i][j] = kAdds ? load_lanes(out + i * stride + j * kLanes) : Lanes{};
  for (int k = 0; k < depth; ++k, a += a_stride, b += stride)
    for (int i = 0; i < kRows; ++i)
      for (int j = 0; j < kPacks; ++j) sums[i][j] += a[i] * load_lanes(b + j * kLanes);
  for (int i = 0; i < kRows; ++i)
    for (int j = 0; j < kPacks; ++j) store_lanes(sums[i][j], out + i * stride + j * kLanes);
}

// out = A'B or, with kAddsLower, the lower triangle of out += A'B. A and B have `depth` rows, and B and out the
// same stride. The height of out is rounded up as the rows of A are padded, so it needs room for that.
template <bool kAddsLower>
inline void multiply_blocks(const double* a, int a_stride, const double* b, int depth, int height, int stride,
                            double* out) {
  for (int i = 0; i < height; i += kLanes, out += kLanes * stride) {
    const int width = kAddsLower ? i + kLanes : stride;
    int j = 0;
    for (; j + 2 * kLanes <= width; j += 2 * kLanes)
      multiply_tile<kAddsLower, kLanes, 2>(a + i, a_stride, b + j, depth, stride, out + j);
    if (j < width) multiply_tile<kAddsLower, kLanes, 1>(a + i, a_stride, b + j, depth, stride, out + j);
  }
}

}  // namespace robodiff
