// Assembles the sparse matrices of a problem from the user's, which are in compressed columns.
#pragma once

#include <numeric>

#include "linalg/sparse_matrix.hpp"
#include "qp/problem.hpp"

namespace robodiff {

// The entries of a column may be in any order, and repeated ones add up.
struct Columns {
  int height, width;
  const int *starts, *rows;
  const double* values;

  template <class Visit>
  void visit(Visit visit) const {
    for (int j = 0; j < width; ++j)
      for (int k = starts[j]; k < starts[j + 1]; ++k) visit(rows[k], j, values[k]);
  }
};

// Fills a matrix with the entries that `list` passes to its argument as (row, column, value), those of each row from
// left to right. Zeros are kept, so the pattern does not depend on the values.
template <class List>
void assemble(SparseMatrix& matrix, List list) {
  Vector<int> next(matrix.rows() + 1);
  list([&](int i, int, double) { ++next[i + 1]; });
  std::partial_sum(next.begin(), next.end(), next.begin());
  Vector<std::pair<int, double>> entries(next.back());
  list([&](int i, int j, double value) { entries[next[i]++] = {j, value}; });

  matrix.columns.clear(), matrix.values.clear();
  matrix.columns.reserve(entries.size()), matrix.values.reserve(entries.size());
  for (int i = 0; i < matrix.rows(); ++i) {
    const auto begin = entries.begin() + (i > 0 ? next[i - 1] : 0), end = entries.begin() + next[i];
    for (auto entry = begin; entry != end; ++entry) {
      if (entry == begin || entry->first != matrix.columns.back())
        matrix.columns.push_back(entry->first), matrix.values.push_back(0);
      matrix.values.back() += entry->second;
    }
    matrix.starts[i + 1] = matrix.columns.size();
  }
}

struct SparseMatrices {
  Columns Q;
  Vector<Columns> blocks;  // of rows, one below another

  // Takes the symmetric part of Q.
  void read_into(Problem<SparseMatrix>& problem) const {
    SparseMatrix by_rows(Q.height, Q.width);
    assemble(by_rows, [&](auto add) { Q.visit(add); });
    assemble(problem.Q, [&](auto add) {
      for (int j = 0; j < Q.width; ++j) {
        for (int k = Q.starts[j]; k < Q.starts[j + 1]; ++k) add(Q.rows[k], j, Q.values[k] / 2);
        by_rows.visit_row(j, [&](int i, double value) { add(i, j, value / 2); });
      }
    });
    assemble(problem.C, [&](auto add) {
      int first = 0;
      for (const Columns& block : blocks) {
        block.visit([&](int i, int j, double value) { add(first + i, j, value); });
        first += block.height;
      }
    });
  }
};

}  // namespace robodiff
