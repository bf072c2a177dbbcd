// Assembles the matrices of a control problem from the user's stages.
#pragma once

#include "mpc/stage_matrix.hpp"

namespace robodiff {

// Points to the caller's row-major arrays, which are read at each load.
struct StageMatrices {
  const double *F, *H, *H_terminal, *G, *G_terminal;

  void read_into(Problem<StageMatrix>& problem) const {
    const StageLayout layout = problem.C.layout;
    const int nz = layout.states, ny = layout.width(0), horizon = layout.horizon;
    StageMatrix& C = problem.C;
    problem.Q.clear(), C.clear();
    for (int t = 0; t <= horizon; ++t) {
      const int first = layout.first_variable(t), width = layout.width(t);
      read_cost(t < horizon ? H + size_t(t) * ny * ny : H_terminal, first, width, problem.Q);
      for (int i = 0; i < nz; ++i) C.lone.push_back(-1), C.lone_columns.push_back(first + i);
      if (t < horizon) read_block(F + size_t(t) * nz * ny, (t + 1) * nz, first, nz, ny, C);
      const double* rows = t < horizon ? G + size_t(t) * layout.stage_rows * ny : G_terminal;
      if (layout.height(t) > 0) read_block(rows, layout.first_row(t), first, layout.height(t), width, C);
    }
    // z_0 is given, so its weight changes no plan. Left at zero, it would make every cost look singular.
    for (int i = 0; i < nz; ++i)
      if (problem.Q.lone[i] == 0) problem.Q.lone[i] = problem.Q.lone[ny + i];
  }

 private:
  static void read_block(const double* from, int row, int column, int height, int width, StageMatrix& matrix) {
    double* block = matrix.add_block(row, column, height, width);
    for (int i = 0; i < height; ++i) std::copy_n(from + i * width, width, block + i * padded(width));
  }

  // Takes the symmetric part. A diagonal cost gets no block.
  static void read_cost(const double* from, int first, int width, StageMatrix& Q) {
    double* block = nullptr;
    for (int i = 0; i < width; ++i) {
      Q.lone.push_back(from[i * width + i]), Q.lone_columns.push_back(first + i);
      for (int j = 0; j < i; ++j) {
        const double entry = (from[i * width + j] + from[j * width + i]) / 2;
        if (entry == 0) continue;
        if (!block) block = Q.add_block(first, first, width, width);
        block[i * padded(width) + j] = block[j * padded(width) + i] = entry;
      }
    }
  }
};

}  // namespace robodiff
