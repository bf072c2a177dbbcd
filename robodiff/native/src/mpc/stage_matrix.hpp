// The matrices of a control problem: small dense blocks, and besides them one lone entry in each of the first rows.
// The lone entries are the diagonal of the cost, or the coefficients of the next state in the dynamics.
#pragma once

#include "linalg/small_blocks.hpp"
#include "mpc/stage_layout.hpp"

namespace robodiff {

class StageMatrix {
 public:
  using Scalar = double;

  // Its rows are stored one after another, each padded with zeros to whole SIMD vectors.
  struct Block {
    int row, column, height, width;
    size_t offset;
  };

  StageMatrix(int rows, int) : block_of_row_(rows, -1) {}

  int rows() const { return block_of_row_.size(); }
  double diagonal(int i) const { return lone[i]; }
  void find_spans() {}

  void clear() {
    blocks_.clear(), entries_.clear(), lone.clear(), lone_columns.clear();
    std::fill(block_of_row_.begin(), block_of_row_.end(), -1);
  }

  // Adds a block of zeros, on rows that have none yet, and returns its entries.
  double* add_block(int row, int column, int height, int width) {
    std::fill_n(block_of_row_.begin() + row, height, blocks_.size());
    blocks_.push_back({row, column, height, width, entries_.size()});
    entries_.resize(entries_.size() + height * padded(width));
    return entries_.data() + blocks_.back().offset;
  }

  // The entries of the block that row i lies in, or null if there is none.
  const double* block_at(int i) const {
    return block_of_row_[i] < 0 ? nullptr : entries_.data() + blocks_[block_of_row_[i]].offset;
  }

  void multiply(const double* x, double* out) const {
    std::fill_n(out, rows(), 0.0);
    for (const Block& b : blocks_) multiply_rows(&entries_[b.offset], b.height, b.width, x + b.column, out + b.row);
    for (size_t i = 0; i < lone.size(); ++i) out[i] += lone[i] * x[lone_columns[i]];
  }

  double row_times(int i, const double* x) const {
    const double own = size_t(i) < lone.size() ? lone[i] * x[lone_columns[i]] : 0;
    if (block_of_row_[i] < 0) return own;
    const Block& b = blocks_[block_of_row_[i]];
    return own + dot(&entries_[b.offset] + (i - b.row) * padded(b.width), x + b.column, b.width);
  }

  void add_transposed(const double* w, double* out) const {
    for (const Block& b : blocks_) add_rows(w + b.row, b.height, &entries_[b.offset], b.width, out + b.column);
    for (size_t i = 0; i < lone.size(); ++i) out[lone_columns[i]] += lone[i] * w[i];
  }

  template <class Visit>
  void visit_row(int i, Visit visit) {
    if (size_t(i) < lone.size()) visit(lone_columns[i], lone[i]);
    if (block_of_row_[i] < 0) return;
    const Block b = blocks_[block_of_row_[i]];
    double* row = &entries_[b.offset] + (i - b.row) * padded(b.width);
    for (int j = 0; j < b.width; ++j) visit(b.column + j, row[j]);
  }

  StageLayout layout{};
  Vector<double> lone;
  Vector<int> lone_columns;

 private:
  Vector<Block> blocks_;
  Vector<int> block_of_row_;
  Vector<double> entries_;
};

}  // namespace robodiff
