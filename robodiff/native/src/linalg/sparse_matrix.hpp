// A matrix in compressed rows, with the products of matrix.hpp.
#pragma once

#include "linalg/matrix.hpp"

namespace robodiff {

class SparseMatrix {
 public:
  using Scalar = double;

  SparseMatrix(int rows, int) : starts(rows + 1) {}

  int rows() const { return starts.size() - 1; }

  // The columns of each row must be sorted.
  double diagonal(int i) const {
    const auto end = columns.begin() + starts[i + 1], found = std::lower_bound(columns.begin() + starts[i], end, i);
    return found != end && *found == i ? values[found - columns.begin()] : 0;
  }

  void find_spans() {}

  double row_times(int i, const double* x) const {
    double sum = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) sum += values[k] * x[columns[k]];
    return sum;
  }

  void multiply(const double* x, double* out) const {
    for (int i = 0; i < rows(); ++i) out[i] = row_times(i, x);
  }

  void add_transposed(const double* w, double* out) const {
    for (int i = 0; i < rows(); ++i)
      if (const double factor = w[i]; factor != 0)
        for (int k = starts[i]; k < starts[i + 1]; ++k) out[columns[k]] += factor * values[k];
  }

  template <class Visit>
  void visit_row(int i, Visit visit) {
    for (int k = starts[i]; k < starts[i + 1]; ++k) visit(columns[k], values[k]);
  }

  Vector<int> starts, columns;
  Vector<double> values;
};

}  // namespace robodiff
