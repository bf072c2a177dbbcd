// The linear solve of the derivative rule: [Q R'; R -D] [x; w] = [r; s], by least squares where it has no solution.
#pragma once

#include "kkt/normal_equations.hpp"
#include "kkt/refinement.hpp"
#include "qp/equilibration.hpp"
#include "qp/transfer.hpp"

namespace robodiff {

// After so many steps, least squares is the quicker way.
constexpr int kMostRefinements = 8;
// Beside the largest. Least squares takes a smaller singular value for zero.
constexpr double kRankCutoff = 1e-13;

template <class T>
class Sensitivity {
 public:
  explicit Sensitivity(Shape shape)
      : problem(shape), system_(problem), refinement_(problem, system_), x_(shape.variables), w_(shape.rows) {}

  // The problem must hold the user's matrices.
  template <class S>
  void solve(Strand<S, T> compliance, Strand<S, T> r, Strand<S, T> s, Strand<S, T> x, Strand<S, T> w) {
    Problem<Matrix<T>>& p = problem;
    find_scales(p);
    scale_matrices(p, inverse_power_of_two(p.largest_curvature));
    find_curvature(p, system_, std::numeric_limits<S>::epsilon());
    for (int j = 0; j < p.shape.variables; ++j) refinement_.r[j] = r.read(j) * p.column_scale[j] * p.cost_scale;
    for (int i = 0; i < p.shape.rows; ++i) {
      refinement_.compliance[i] = compliance.read(i) * p.row_scale[i] * p.multiplier_unit(i);
      refinement_.s[i] = s.read(i) * p.row_scale[i];
    }

    set_zero(x_), set_zero(w_);
    const Mask<T> converged = refinement_.solve(T{} == T{}, kMostRefinements, x_, w_);
    for (int k = 0; k < kWidth<T>; ++k)
      if (!lane(converged, k)) solve_by_least_squares(k, std::numeric_limits<S>::epsilon());
    write_point(p, x_, w_, x, w);
  }

  Problem<Matrix<T>> problem;

 private:
  // Slow, but exact for a system that is inconsistent or too ill-conditioned for the refinement.
  void solve_by_least_squares(int k, double precision) {
    const int n = problem.shape.variables, m = problem.shape.general_rows;
    Vector<int> rows;
    for (int i = 0; i < problem.shape.rows; ++i)
      if (lane(refinement_.compliance[i], k) < kInfinity) rows.push_back(i);
    const int size = n + rows.size();
    Matrix<double> matrix(size, size);
    Vector<double> vector(size), scale(rows.size());
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < n; ++j) matrix.row(i)[j] = lane(problem.Q.row(i)[j], k);
      vector[i] = lane(refinement_.r[i], k);
    }
    for (int a = n; a < size; ++a) {
      const int i = rows[a - n];
      const double compliance = lane(refinement_.compliance[i], k);
      const double factor = scale[a - n] = 1 / sqrt(max(compliance, 1.0));
      for (int j = 0; j < n; ++j)
        matrix.row(a)[j] = matrix.row(j)[a] = factor * (i < m ? lane(problem.C.row(i)[j], k) : j == i - m);
      matrix.row(a)[a] = -compliance * factor * factor;
      vector[a] = factor * lane(refinement_.s[i], k);
    }
    solve_least_squares(matrix.row(0), size, std::max(kRankCutoff, 4 * precision), vector.data());
    for (int j = 0; j < n; ++j) set_lane(x_[j], k, vector[j]);
    for (int a = n; a < size; ++a) set_lane(w_[rows[a - n]], k, scale[a - n] * vector[a]);
  }

  NormalEquations<T> system_;
  Refinement<NormalEquations<T>> refinement_;
  Vector<T> x_, w_;
};

}  // namespace robodiff
