#include "linalg/lane_algebra.hpp"

#include <algorithm>
#include <array>
#include <utility>

namespace robodiff {
namespace {

using Index = std::ptrdiff_t;

// Twelve sums and their operands fill the sixteen registers.
constexpr int kMostSums = 12;
constexpr int kLargestUnrolled = 16;

// The template argument N is the number of columns, or kAnySize if that is known only at run time.
constexpr int kAnySize = 0;

// Calls work(std::integral_constant<int, count>), for a count from 1 to kMost.
template <int kMost, class Work>
[[gnu::always_inline]] inline void with_constant(Index count, Work work) {
  if (count == kMost) return work(std::integral_constant<int, kMost>());
  if constexpr (kMost > 1) with_constant<kMost - 1>(count, work);
}

// Covers [0, count) with calls of work(first, constant size), all but the last of size kBlock.
template <int kBlock, class Work>
[[gnu::always_inline]] inline void in_blocks(Index count, Work work) {
  Index first = 0;
  for (; first + kBlock <= count; first += kBlock) work(first, std::integral_constant<int, kBlock>());
  with_constant<kBlock - 1>(count - first, [&](auto size) { work(first, size); });
}

// The products of kRows rows with the first `length` entries of x.
template <int kRows>
[[gnu::always_inline]] inline std::array<Lanes, kRows> dots(Index n, const Lanes* rows, const Lanes* x, Index length) {
  std::array<Lanes, kRows> sums{};
  for (Index j = 0; j < length; ++j) {
    for (int k = 0; k < kRows; ++k) sums[k] += rows[k * n + j] * x[j];
  }
  return sums;
}

template <int N>
void multiply(int columns, int rows, const Lanes* M, const Lanes* x, Lanes* __restrict out) {
  if constexpr (N == kAnySize) {
    in_blocks<8>(rows, [&](Index i, auto size) {
      const auto sums = dots<size>(columns, M + i * columns, x, columns);
      for (int k = 0; k < size; ++k) out[i + k] = sums[k];
    });
  } else {
    for (Index i = 0; i < rows; ++i, M += N) {
      Lanes sums[2] = {M[0] * x[0], N > 1 ? M[1] * x[1] : Lanes{}};
      for (int j = 2; j < N; ++j) sums[j % 2] += M[j] * x[j];
      out[i] = sums[0] + sums[1];
    }
  }
}

template <int N>
void add_transposed(int columns, int rows, const Lanes* M, const Lanes* w, Lanes* __restrict out) {
  const Index n = N == kAnySize ? columns : N;
  in_blocks<kMostSums>(n, [&](Index j, auto size) {
    Lanes sums[size];
    for (int k = 0; k < size; ++k) sums[k] = out[j + k];
    for (Index i = 0; i < rows; ++i) {
      for (int k = 0; k < size; ++k) sums[k] += M[i * n + j + k] * w[i];
    }
    for (int k = 0; k < size; ++k) out[j + k] = sums[k];
  });
}

// Adds to kHeight rows of the sum, from row i on: first the triangle on the diagonal, then the tiles to its left.
template <int kHeight>
[[gnu::always_inline]] inline void add_gram_rows(Index n, Index i, Index rows, const Lanes* M, const Lanes* weight,
                                                 Lanes (*__restrict weighted)[kHeight], Lanes* __restrict sum) {
  Lanes triangle[kHeight][kHeight] = {};
  for (Index r = 0; r < rows; ++r) {
    for (int a = 0; a < kHeight; ++a) {
      const Lanes entry = weighted[r][a] = weight[r] * M[r * n + i + a];
      for (int b = 0; b <= a; ++b) triangle[a][b] += entry * M[r * n + i + b];
    }
  }
  for (int a = 0; a < kHeight; ++a) {
    for (int b = 0; b <= a; ++b) sum[(i + a) * n + i + b] += triangle[a][b];
  }
  for (Index j = 0; j < i; j += 3) {
    Lanes tile[kHeight][3] = {};
    for (Index r = 0; r < rows; ++r) {
      for (int b = 0; b < 3; ++b) {
        for (int a = 0; a < kHeight; ++a) tile[a][b] += weighted[r][a] * M[r * n + j + b];
      }
    }
    for (int a = 0; a < kHeight; ++a) {
      for (int b = 0; b < 3; ++b) sum[(i + a) * n + j + b] += tile[a][b];
    }
  }
}

template <int N>
void add_gram(int columns, int rows, const Lanes* M, const Lanes* weight, Lanes* sum) {
  const Index n = N == kAnySize ? columns : N;
  constexpr int kChunk = N == kAnySize ? 16 : 32;  // rows that stay in the first-level cache
  for (Index first = 0; first < rows; first += kChunk) {
    in_blocks<3>(n, [&](Index i, auto height) {
      Lanes weighted[kChunk][height];
      add_gram_rows<height>(n, i, std::min<Index>(kChunk, rows - first), M + first * n, weight + first, weighted, sum);
    });
  }
}

// Finishes the pivot of row j, and leaves that row times the pivots in `scaled`.
[[gnu::always_inline]] inline Lanes eliminate_row(Index j, Lanes* row, Lanes* pivots, Lanes* scaled) {
  Lanes pivot = row[j];
  for (Index k = 0; k < j; ++k) {
    scaled[k] = row[k] * pivots[k];
    pivot -= scaled[k] * row[k];
  }
  pivots[j] = max(abs(pivot), kEpsilon * row[j]);
  row[j] = 1 / pivots[j];
  return pivot;
}

template <int N>
Lanes decompose(int columns, Lanes* __restrict L, Lanes* __restrict scratch) {
  Lanes smallest = splat<Lanes>(kInfinity);
  if constexpr (N == kAnySize) {
    const Index n = columns;
    for (Index j = 0; j < n; ++j) {
      smallest = min(eliminate_row(j, L + j * n, scratch + n, scratch), smallest);
      in_blocks<8>(n - j - 1, [&](Index i, auto size) {
        Lanes* rows = L + (j + 1 + i) * n;
        const auto sums = dots<size>(n, rows, scratch, j);
        for (int k = 0; k < size; ++k) rows[k * n + j] = (rows[k * n + j] - sums[k]) * L[j * n + j];
      });
    }
  } else {
    Lanes pivots[N], scaled[N];
#pragma GCC unroll 16
    for (int j = 0; j < N; ++j) {
      smallest = min(eliminate_row(j, L + j * N, pivots, scaled), smallest);
      for (int i = j + 1; i < N; ++i) {
        Lanes entry = L[i * N + j];
        for (int k = 0; k < j; ++k) entry -= L[i * N + k] * scaled[k];
        L[i * N + j] = entry * L[j * N + j];
      }
    }
  }
  return smallest;
}

template <int N>
void substitute(int columns, const Lanes* __restrict L, Lanes* __restrict x) {
  const Index n = N == kAnySize ? columns : N;
  constexpr int kBlock = N == kAnySize ? 8 : kLargestUnrolled;
  in_blocks<kBlock>(n, [&](Index i, auto size) {
    auto part = dots<size>(n, L + i * n, x, i);
    for (int a = 0; a < size; ++a) part[a] = x[i + a] - part[a];
#pragma GCC unroll 16
    for (int a = 0; a < size.value; ++a) {
      x[i + a] = part[a];
      for (int b = a + 1; b < size.value; ++b) part[b] -= L[(i + b) * n + i + a] * part[a];
    }
  });
  in_blocks<kBlock>(n, [&](Index done, auto size) {
    const Index i = n - done - size;
    Lanes part[size];
    for (int a = 0; a < size; ++a) part[a] = -x[i + a] * L[(i + a) * (n + 1)];
    for (Index r = n - 1; r >= i + size; --r) {
      for (int a = 0; a < size; ++a) part[a] -= L[r * n + i + a] * x[r];
    }
#pragma GCC unroll 16
    for (int a = size.value - 1; a >= 0; --a) {
      x[i + a] = part[a];
      for (int b = 0; b < a; ++b) part[b] -= L[(i + a) * n + i + b] * part[a];
    }
  });
}

template <int... N>
constexpr std::array<LaneAlgebra, sizeof...(N)> tabulate(std::integer_sequence<int, N...>) {
  return {LaneAlgebra{multiply<N>, add_transposed<N>, add_gram<N>, decompose<N>, substitute<N>}...};
}

constexpr auto kBySize = tabulate(std::make_integer_sequence<int, kLargestUnrolled + 1>());

}  // namespace

const LaneAlgebra& LaneAlgebra::for_columns(int n) { return kBySize[n <= kLargestUnrolled ? n : kAnySize]; }

}  // namespace robodiff
