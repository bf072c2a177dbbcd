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

  // A row's entries in the order of its columns, and then the diagonal.
  Pair* row(int index) { return entries_.data() + pattern_.start[index] + index; }
  const Pair* row(int index) const { return entries_.data() + pattern_.start[index] + index; }

  // Adds entry(k) to a row at each of these columns, which rise, and end with the row's own.
  template <class Entry>
  void add(int index, const int* columns, int count, const Entry& entry) {
    const Integers own = pattern_[index];
    Pair* __restrict target = row(index);
    // In a tree a row has just these columns.
    if (own.size + 1 == count) {
      for (int k = 0; k < count; ++k) target[k] += entry(k);
      return;
    }
    for (int k = 0, place = 0; k + 1 < count; ++k, ++place) {
      while (own[place] != columns[k]) ++place;
      target[place] += entry(k);
    }
    target[own.size] += entry(count - 1);
  }

  // Sets a row of a symmetric matrix, from its entries at some of its columns.
  void set_row(int index, Integers columns, const double* entries, double diagonal) {
    const Integers own = pattern_[index];
    Pair* target = row(index);
    if (own.size == columns.size) {
      for (int k = 0; k < own.size; ++k) target[k] = Pair{entries[k], entries[k]};
    } else {
      for (int place = 0, k = 0; place < own.size; ++place) {
        const double entry = k < columns.size && columns[k] == own[place] ? entries[k++] : 0;
        target[place] = Pair{entry, entry};
      }
    }
    target[own.size] = Pair{diagonal, diagonal};
  }

  // Of a set of rows that no other is coupled to. False if a pivot is not positive, which a solve may yet survive.
  bool factor(Integers rows) {
    bool is_positive = true;
    for (int place = rows.size - 1; place >= 0; --place) {
      const int i = rows[place];
      const Pair* own = row(i);
      const Integers columns = pattern_[i];
      const double pivot = own[columns.size][0], inverse = inverse_pivots_[i] = 1 / pivot;
      is_positive &= pivot > 0;
      for (int a = 0; a < columns.size; ++a) {
        const Pair multiplier = -inverse * Pair{own[a][1], own[a][0]};
        add(columns[a], columns.data, a + 1, [=](int b) { return multiplier * own[b]; });
      }
    }
    return is_positive;
  }

  double inverse_pivot(int index) const { return inverse_pivots_[index]; }

  template <bool kTransposed = false, class T>
  void solve(Integers rows, T* x) const {
    for (int place = rows.size - 1; place >= 0; --place) {
      const int i = rows[place];
      const Pair* entry = row(i);
      const T scaled = inverse_pivots_[i] * x[i];
      for (const int column : pattern_[i]) x[column] -= (*entry++)[!kTransposed] * scaled;
    }
    for (const int i : rows) {
      const Pair* entry = row(i);
      T sum = x[i];
      for (const int column : pattern_[i]) sum -= (*entry++)[kTransposed] * x[column];
      x[i] = inverse_pivots_[i] * sum;
    }
  }

 private:
  uint64_t* bits_of(int row) { return &bits_[size_t(row) * words_]; }
  void mark(int row, int column) { bits_of(row)[column / 64] |= uint64_t{1} << column % 64; }

  void lay_out() {
    entries_.resize(std::max(entries_.size(), pattern_.entries.size() + size_)), inverse_pivots_.resize(size_);
  }

  int size_ = 0, words_ = 0;
  bool is_filled_ = false;
  GrowingLists pattern_;
  std::vector<uint64_t> bits_;
  std::vector<Pair> entries_;
  std::vector<double> inverse_pivots_;
};

}  // namespace robodiff::physics
