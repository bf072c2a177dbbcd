// U L of a matrix with a symmetric pattern, without pivoting, from the last row to the first. In that order a tree's
// inertia has no fill (Featherstone, "Efficient Factorization of the Joint-Space Inertia Matrix for Branched Kinematic
// Trees"), and nor do its contacts with the world. Only a contact between two branches adds any.
#pragma once

#include <algorithm>

#include "linalg/span.hpp"

namespace robodiff::physics {

class TreeLu {
 public:
  // Starts a pattern from each row's earlier columns, in rising order. It must have no fill of its own.
  void set_pattern(const Lists& tree) {
    size_ = tree.start.size - 1, is_filled_ = false;
    pattern_.start.assign(tree.start.begin(), tree.start.end());
    pattern_.entries.assign(tree.entries.begin(), tree.entries.end());
    lay_out();
  }

  bool is_filled() const { return is_filled_; }

  // Adds the entries between all of these rows, which are in rising order. Call `fill` after the last.
  void couple(Integers rows) {
    if (!is_filled_) {
      is_filled_ = true, words_ = (size_ + 63) / 64;
      bits_.assign(size_t(size_) * words_, 0);
      for (int row = 0; row < size_; ++row)
        for (const int column : pattern_[row]) mark(row, column);
    }
    for (int k = 0; k + 1 < rows.size; ++k) mark(rows[rows.size - 1], rows[k]);
  }

  // Eliminating a row couples its columns, which is to add them to the row of its last column.
  void fill() {
    if (!is_filled_) return;
    for (int row = size_ - 1; row > 0; --row) {
      int word = row / 64;
      while (word >= 0 && !bits_of(row)[word]) --word;
      if (word < 0) continue;
      const int parent = 64 * word + 63 - __builtin_clzll(bits_of(row)[word]);
      for (int k = 0; k <= word; ++k) bits_of(parent)[k] |= bits_of(row)[k];
      bits_of(parent)[word] &= ~(uint64_t{1} << parent % 64);
    }
    pattern_.entries.clear();
    for (int row = 0; row < size_; ++row) {
      for (int word = 0; word <= row / 64; ++word)
        for (uint64_t bits = bits_of(row)[word]; bits; bits &= bits - 1)
          pattern_.entries.push_back(64 * word + __builtin_ctzll(bits));
      pattern_.start[row + 1] = pattern_.entries.size();
    }
    lay_out();
  }

  // An entry below the diagonal, and its mirror image.
  using Pair = double __attribute__((vector_size(16)));

  // Indexed by column, from the row's first to the diagonal.
  struct RowView {
    Pair* first;
    int first_column;
    Pair& operator[](int column) const { return first[column - first_column]; }
  };
  RowView row(int index) const { return rows_[index]; }

  void clear_row(int index) {
    for (const int column : pattern_[index]) row(index)[column] = Pair{};
  }

  // Of a set of rows that no other is coupled to. False if a pivot is not positive, which a solve may yet survive.
  bool factor(Integers rows) {
    bool is_positive = true;
    for (int place = rows.size - 1; place >= 0; --place) {
      const int i = rows[place];
      const RowView own = row(i);
      const Integers columns = pattern_[i];
      const double inverse = inverse_pivots_[i] = 1 / own[i][0];
      is_positive &= own[i][0] > 0;
      for (int a = 0; a < columns.size; ++a) {
        const Pair entry = own[columns[a]], multiplier = inverse * Pair{entry[1], entry[0]};
        const RowView target = row(columns[a]);
        gathered_[a] = entry;
        for (int b = 0; b <= a; ++b) target[columns[b]] -= multiplier * gathered_[b];
      }
    }
    return is_positive;
  }

  double inverse_pivot(int index) const { return inverse_pivots_[index]; }

  // The first half of a solve. For a symmetric matrix A, x' inverse(A) x is then the sum of x^2 over the pivots.
  template <bool kTransposed = false, class T>
  void eliminate(Integers rows, T* x) const {
    for (int place = rows.size - 1; place >= 0; --place) {
      const int i = rows[place];
      const RowView own = row(i);
      const T scaled = inverse_pivots_[i] * x[i];
      for (const int column : pattern_[i]) x[column] -= own[column][!kTransposed] * scaled;
    }
  }

  template <bool kTransposed = false, class T>
  void solve(Integers rows, T* x) const {
    eliminate<kTransposed>(rows, x);
    for (const int i : rows) {
      const RowView own = row(i);
      T sum = x[i];
      for (const int column : pattern_[i]) sum -= own[column][kTransposed] * x[column];
      x[i] = inverse_pivots_[i] * sum;
    }
  }

 private:
  uint64_t* bits_of(int row) { return &bits_[size_t(row) * words_]; }
  void mark(int row, int column) { bits_of(row)[column / 64] |= uint64_t{1} << column % 64; }

  // A row has room for every column from its first on, so that no entry needs a search. The gaps are never touched.
  void lay_out() {
    const auto first_column = [&](int row) { return pattern_[row].size ? pattern_[row][0] : row; };
    size_t total = 0;
    for (int row = 0; row < size_; ++row) total += row + 1 - first_column(row);
    if (entries_.size() < total) entries_.resize(total);
    rows_.resize(size_), inverse_pivots_.resize(size_), gathered_.resize(size_);
    Pair* next = entries_.data();
    for (int row = 0; row < size_; next += row + 1 - first_column(row), ++row) rows_[row] = {next, first_column(row)};
  }

  int size_ = 0, words_ = 0;
  bool is_filled_ = false;
  GrowingLists pattern_;
  std::vector<uint64_t> bits_;
  std::vector<Pair> entries_, gathered_;
  std::vector<RowView> rows_;
  std::vector<double> inverse_pivots_;
};

}  // namespace robodiff::physics
