// Moves data between the user's arrays and the scaled problems, one problem per lane.
#pragma once

#include <array>

#include "qp/optimality.hpp"

namespace robodiff {

// One array of each lane's problem, in the user's type S.
template <class S, class T>
struct Strand {
  T read(size_t index) const {
    if constexpr (kWidth<T> == 1) {
      return data[0][index];
    } else {
#ifdef __AVX2__
      return Lanes{data[0][index], data[1][index], data[2][index], data[3][index]};
#else
      return Lanes{data[0][index], data[1][index]};
#endif
    }
  }

  void read(Vector<T>& values) const { read(values.data(), values.size()); }

  void read(T* __restrict values, size_t count) const {
    size_t i = 0;
#ifdef __AVX2__
    if constexpr (kWidth<T> == 4 && std::is_same_v<S, double>) {
      for (; i + 2 <= count; i += 2) {
        const Lanes even = _mm256_loadu2_m128d(data[2] + i, data[0] + i);
        const Lanes odd = _mm256_loadu2_m128d(data[3] + i, data[1] + i);
        values[i] = _mm256_unpacklo_pd(even, odd), values[i + 1] = _mm256_unpackhi_pd(even, odd);
      }
    }
#endif
    for (; i < count; ++i) values[i] = read(i);
  }

  void write(size_t index, T values) const {
    for (int k = 0; k < kWidth<T>; ++k) data[k][index] = S(lane(values, k));
  }

  bool empty() const { return data[0] == nullptr; }

  std::array<S*, kWidth<T>> data;
};

// Takes the symmetric part of Q.
template <class S, class T>
void read_matrices(Strand<S, T> Q, Strand<S, T> C, Problem<Matrix<T>>& p) {
  const size_t n = p.shape.variables;
  Q.read(p.Q.row(0), n * n);
  for (size_t i = 0; i < n; ++i)
    for (size_t j = 0; j < i; ++j) p.Q.row(i)[j] = p.Q.row(j)[i] = 0.5 * (p.Q.row(i)[j] + p.Q.row(j)[i]);
  C.read(p.C.row(0), p.shape.general_rows * n);
}

template <class S, class M, class T>
void read_point(Strand<S, T> x, Strand<S, T> w, const Problem<M>& p, Vector<T>& scaled_x, Vector<T>& scaled_w) {
  const auto finite_or_zero = [](T value) { return abs(value) < kInfinity ? value : T{}; };
  for (int j = 0; j < p.shape.variables; ++j) scaled_x[j] = finite_or_zero(x.read(j) * p.column_unit[j]);
  for (int i = 0; i < p.shape.rows; ++i) scaled_w[i] = finite_or_zero(w.read(i) * p.row_unit[i] * p.cost_scale);
}

template <class S, class M, class T>
void write_point(const Problem<M>& p, const Vector<T>& scaled_x, const Vector<T>& scaled_w, Strand<S, T> x,
                 Strand<S, T> w) {
  // Selecting zeros keeps the scales of an invalid problem out of its result.
  for (int j = 0; j < p.shape.variables; ++j) x.write(j, scaled_x[j] == 0 ? T{} : scaled_x[j] * p.column_scale[j]);
  for (int i = 0; i < p.shape.rows; ++i) w.write(i, scaled_w[i] == 0 ? T{} : scaled_w[i] * p.multiplier_unit(i));
}

// Where a solution goes. `summary` takes the three residuals, the status and the iterations. `side`, `shift` and
// `shift_multipliers` are empty if they are not wanted.
template <class S, class T>
struct Destination {
  Strand<S, T> x, w, side, shift, shift_multipliers, summary;
};

template <class S, class M, class T>
void write_solution(const Problem<M>& p, const Solution<T>& solution, const Destination<S, T>& to) {
  write_point(p, solution.x, solution.w, to.x, to.w);
  const Mask<T> recovered = solution.status == double(kRecovered);
  for (int i = 0; !to.side.empty() && i < p.shape.rows; ++i) to.side.write(i, solution.side[i]);
  for (int i = 0; !to.shift.empty() && i < p.shape.rows; ++i)
    to.shift.write(i, solution.shift[i] == 0 ? T{} : solution.shift[i] * p.row_unit[i]);
  for (int i = 0; !to.shift_multipliers.empty() && i < p.shape.rows; ++i)
    to.shift_multipliers.write(i, recovered ? solution.shift_multipliers[i] : T{});
  const T summary[] = {solution.residuals.primal, solution.residuals.dual, solution.residuals.gap, solution.status,
                       solution.iterations};
  for (int k = 0; k < 5; ++k) to.summary.write(k, summary[k]);
}

// The kernels compute in double precision. A tolerance that the user chose must hold for the numbers that the user
// receives. By default the right answer, rounded, is a success.
template <class M, class T>
void round_to_float(Optimality<M>& optimality, const Tolerance& tolerance, Solution<T>& solution) {
  const Mask<T> solved = solution.status == double(kSolved);
  for (Vector<T>* values : {&solution.x, &solution.w})
    for (T& value : *values)
      for (int k = 0; k < kWidth<T>; ++k) set_lane(value, k, float(lane(value, k)));
  solution.take(solved, solution.x, solution.w, optimality.measure(solution.x, solution.w, tolerance));
  if (!tolerance.is_default) solution.finish(solved & !(solution.residuals.error <= 1), kMaxIter);
}

}  // namespace robodiff
