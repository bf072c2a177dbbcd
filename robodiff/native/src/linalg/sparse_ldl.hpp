// L D L' of a sparse symmetric matrix that needs no pivoting, as a definite or quasi-definite one does not.
//
// The pattern is ordered by approximate minimum degree and analysed once. Columns of L with the same pattern form a
// dense panel (a supernode), and each panel gathers its updates from those to its left.
#pragma once

#include <cstdint>
#include <vector>

namespace robodiff {

class SparseLdl {
 public:
  // Entry k lies at (rows[k], columns[k]) and stands for its mirror image too. The diagonal is not listed.
  SparseLdl(int size, const std::vector<int>& rows, const std::vector<int>& columns);

  // False if a pivot is zero or lacks the sign of its diagonal entry. With `repair`, such a pivot is put down to
  // rounding and replaced, and only an overflow fails.
  bool factor(const double* diagonal, const double* entries, bool repair);

  void solve(double* vector);

  double smallest_pivot() const;

 private:
  struct Panel {
    int first, width, height;           // its columns, and its rows, which begin with those columns
    int64_t rows, values;               // where it starts in rows_ and, column after column, in values_
    int64_t updates = 0, products = 0;  // where those that it gathers end, in updates_ and products_
  };

  // Rows `begin` to `end` of the finished panel `from` are columns of the panel that it updates.
  struct Update {
    int from, begin, end;
    int64_t products;  // where the products that come before it end
  };

  // One multiplication of an update from a short column, as places in values_ and pivots_. A list of these runs
  // without the mispredicted branches of loops that take two or three turns.
  struct Product {
    int target, left, right, pivot;
  };

  void order(const std::vector<int>& rows, const std::vector<int>& columns);
  void lay_out(const std::vector<int>& rows, const std::vector<int>& columns);
  void schedule();
  void list_products(const Panel& from, int begin, int end, const Panel& to);
  void find_places(const Panel& panel);
  void subtract_update(const Panel& from, int begin, int end, const Panel& to);
  bool factor_panel(const Panel& panel, const double* diagonal, bool repair);

  int size_;
  std::vector<int> position_, original_;  // the ordering and its inverse
  std::vector<int> panel_of_, rows_;
  std::vector<Panel> panels_;
  std::vector<Update> updates_;
  std::vector<Product> products_;
  std::vector<int64_t> entry_places_;
  std::vector<double> values_, pivots_, inverse_pivots_;

  // Scratch.
  std::vector<int> place_in_panel_;
  std::vector<double> scaled_, update_, work_;
};

}  // namespace robodiff
