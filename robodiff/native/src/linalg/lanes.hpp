// Arithmetic that reads the same for one problem (double) and for one problem per SIMD lane (Lanes).
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <vector>

#include "linalg/arena.hpp"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace robodiff {

#ifdef __AVX2__
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Lanes = double __attribute__((vector_size(8 * kLanes)));
using LaneBits = uint64_t __attribute__((vector_size(8 * kLanes)));
using LaneMask = decltype(Lanes{} < Lanes{});

template <class T>
using Mask = decltype(T{} < T{});
template <class T>
using Vector = std::vector<T, ArenaAllocator<T>>;
template <class T>
constexpr int kWidth = sizeof(T) / sizeof(double);

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

template <class T>
inline T splat(double value) {
  return value - T{};
}

template <class To, class From>
inline To bit_cast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

inline double lane(double value, int) { return value; }
inline double lane(Lanes values, int index) { return values[index]; }
inline void set_lane(double& target, int, double value) { target = value; }
inline void set_lane(Lanes& target, int index, double value) { target[index] = value; }
inline bool lane(bool mask, int) { return mask; }
inline bool lane(LaneMask mask, int index) { return mask[index]; }

inline bool any(bool mask) { return mask; }
inline bool any(LaneMask mask) {
#ifdef __AVX2__
  return _mm256_movemask_pd(bit_cast<Lanes>(mask));
#else
  return mask[0] | mask[1];
#endif
}

template <class T>
inline T max(T a, T b) {
  return a > b ? a : b;
}
template <class T>
inline T min(T a, T b) {
  return a < b ? a : b;
}
template <class T>
inline T clamp(T value, T low, T high) {
  return min(max(value, low), high);
}

inline double abs(double value) { return std::fabs(value); }
inline Lanes abs(Lanes values) { return bit_cast<Lanes>(bit_cast<LaneBits>(values) & ~(uint64_t{1} << 63)); }

inline double sqrt(double value) { return std::sqrt(value); }
inline Lanes sqrt(Lanes values) {
  for (int i = 0; i < kLanes; ++i) values[i] = std::sqrt(values[i]);
  return values;
}

template <class T>
using Bits = std::conditional_t<kWidth<T> == 1, uint64_t, LaneBits>;

// A smaller number counts as zero in scaling, because the square of its inverse could overflow.
constexpr double kLeastScalable = 1e-150;

// A power of two near 1 / value, or one for zero. Scaling by such a number changes no digit of the data.
template <class T>
inline T inverse_power_of_two(T value) {
  return value > kLeastScalable ? bit_cast<T>((2046 - (bit_cast<Bits<T>>(value) >> 52)) << 52) : splat<T>(1);
}

// A power of two near 1 / sqrt(value), or one for zero.
template <class T>
inline T inverse_root_power_of_two(T value) {
  return value > kLeastScalable ? bit_cast<T>((1534 - (bit_cast<Bits<T>>(value) >> 53)) << 52) : splat<T>(1);
}

template <class T>
inline T logarithm(T values) {
  for (int k = 0; k < kWidth<T>; ++k) set_lane(values, k, std::log(lane(values, k)));
  return values;
}

template <class T>
inline T exponential(T values) {
  for (int k = 0; k < kWidth<T>; ++k) set_lane(values, k, std::exp(lane(values, k)));
  return values;
}

template <class T>
inline T max_norm(const T* values, size_t size) {
  T norm{};
  size_t i = 0;
  // One running maximum would wait for itself at every entry.
  if constexpr (kWidth<T> == 1) {
    Lanes norms{}, some;
    for (; i + kLanes <= size; i += kLanes) std::memcpy(&some, values + i, sizeof some), norms = max(abs(some), norms);
    for (int k = 0; k < kLanes; ++k) norm = max(double(norms[k]), norm);
  }
  for (; i < size; ++i) norm = max(abs(values[i]), norm);
  return norm;
}

template <class T>
inline T max_norm(const Vector<T>& values) {
  return max_norm(values.data(), values.size());
}

// Copies `from` into `to` in the lanes of `where`.
template <class T>
inline void assign_where(Mask<T> where, const Vector<T>& from, Vector<T>& to) {
  for (size_t i = 0; i < to.size(); ++i) to[i] = where ? from[i] : to[i];
}

template <class T>
inline void set_zero(Vector<T>& values) {
  for (T& value : values) value = T{};
}

}  // namespace robodiff
