#include "linalg/sparse_ldl.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <numeric>
#include <utility>

#include "linalg/matrix.hpp"

namespace robodiff {
namespace {

// Wider panels are split, which blocks the factorization of a dense corner.
constexpr int kWidestPanel = 96;
// From these sizes on, an update pays for a call of the blocked product.
constexpr int kLargeCount = 4, kLargeWidth = 8, kLargeHeight = 24;
// Beside its diagonal entry, the least that a repaired pivot becomes.
constexpr double kLeastRepairedPivot = 1e-13;

// For each row of the reordered matrix, the columns of its entries left of the diagonal.
struct LowerPattern {
  LowerPattern(const std::vector<int>& position, const std::vector<int>& rows, const std::vector<int>& columns)
      : starts(position.size() + 2), left(rows.size()) {
    for (size_t k = 0; k < rows.size(); ++k) ++starts[std::max(position[rows[k]], position[columns[k]]) + 2];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (size_t k = 0; k < rows.size(); ++k) {
      const auto [column, row] = std::minmax(position[rows[k]], position[columns[k]]);
      left[starts[row + 1]++] = column;
    }
  }

  // Each column's parent is the first row below its diagonal in L, or -1.
  std::vector<int> elimination_tree() const {
    const int size = starts.size() - 2;
    std::vector<int> parent(size, -1), ancestor(size, -1);
    for (int i = 0; i < size; ++i)
      for (int k = starts[i]; k < starts[i + 1]; ++k)
        for (int j = left[k]; j != -1 && j != i;) {
          const int next = std::exchange(ancestor[j], i);
          if (next == -1) parent[j] = i;
          j = next;
        }
    return parent;
  }

  // Row i of L has an entry in each node on the way from one of the matrix's own entries up to i.
  template <class Node, class Parent, class Visit>
  void visit_fill(Node node_of, Parent parent_of, Visit visit) const {
    const int size = starts.size() - 2;
    std::vector<int> seen_by(size, -1);
    for (int i = 0; i < size; ++i) {
      seen_by[node_of(i)] = i;
      for (int k = starts[i]; k < starts[i + 1]; ++k)
        for (int node = node_of(left[k]); seen_by[node] != i; node = parent_of(node)) seen_by[node] = i, visit(i, node);
    }
  }

  std::vector<int> starts, left;
};

}  // namespace

SparseLdl::SparseLdl(int size, const std::vector<int>& rows, const std::vector<int>& columns)
    : size_(size),
      position_(size),
      panel_of_(size),
      pivots_(size),
      inverse_pivots_(size),
      place_in_panel_(size),
      work_(size) {
  order(rows, columns);
  lay_out(rows, columns);
  schedule();
}

// Eigen's ordering ends with a postorder of its assembly tree, which puts columns of like pattern side by side.
void SparseLdl::order(const std::vector<int>& rows, const std::vector<int>& columns) {
  Eigen::SparseMatrix<char> pattern(size_, size_);
  Eigen::VectorXi counts = Eigen::VectorXi::Ones(size_);
  for (size_t k = 0; k < rows.size(); ++k) ++counts[rows[k]], ++counts[columns[k]];
  pattern.resizeNonZeros(counts.sum());
  int *starts = pattern.outerIndexPtr(), *indices = pattern.innerIndexPtr();
  std::partial_sum(counts.begin(), counts.end(), starts + 1);
  std::vector<int> next(starts, starts + size_);
  for (int j = 0; j < size_; ++j) indices[next[j]++] = j;
  for (size_t k = 0; k < rows.size(); ++k) indices[next[rows[k]]++] = columns[k], indices[next[columns[k]]++] = rows[k];
  std::fill_n(pattern.valuePtr(), pattern.nonZeros(), 1);

  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  Eigen::internal::minimum_degree_ordering(pattern, permutation);
  original_.assign(permutation.indices().begin(), permutation.indices().end());
  for (int j = 0; j < size_; ++j) position_[original_[j]] = j;
}

void SparseLdl::lay_out(const std::vector<int>& rows, const std::vector<int>& columns) {
  const LowerPattern lower(position_, rows, columns);
  const std::vector<int> parent = lower.elimination_tree();
  std::vector<int> heights(size_, 1);
  lower.visit_fill([](int j) { return j; }, [&](int j) { return parent[j]; }, [&](int, int j) { ++heights[j]; });

  for (int j = 0; j < size_; ++j) {
    const bool joins =
        j > 0 && parent[j - 1] == j && heights[j - 1] == heights[j] + 1 && panels_.back().width < kWidestPanel;
    joins ? void(++panels_.back().width) : panels_.push_back({j, 1, heights[j], 0, 0});
    panel_of_[j] = panels_.size() - 1;
  }
  int64_t row_count = 0, value_count = 0;
  int tallest = 0, widest = 0;
  for (Panel& panel : panels_) {
    panel.rows = std::exchange(row_count, row_count + panel.height);
    panel.values = std::exchange(value_count, value_count + int64_t(panel.height) * panel.width);
    tallest = std::max(panel.height, tallest), widest = std::max(panel.width, widest);
  }
  rows_.resize(row_count), values_.resize(value_count);
  scaled_.resize(widest * widest), update_.resize(size_t(tallest) * widest);

  std::vector<int> next_row;
  for (const Panel& panel : panels_) {
    std::iota(&rows_[panel.rows], &rows_[panel.rows] + panel.width, panel.first);
    next_row.push_back(panel.width);
  }
  lower.visit_fill([&](int j) { return panel_of_[j]; },
                   [&](int s) { return panel_of_[parent[panels_[s].first + panels_[s].width - 1]]; },
                   [&](int i, int s) { rows_[panels_[s].rows + next_row[s]++] = i; });

  entry_places_.resize(rows.size());
  for (size_t k = 0; k < rows.size(); ++k) {
    const auto [column, row] = std::minmax(position_[rows[k]], position_[columns[k]]);
    const Panel& panel = panels_[panel_of_[column]];
    const int* own = &rows_[panel.rows];
    entry_places_[k] = panel.values + int64_t(column - panel.first) * panel.height +
                       (std::lower_bound(own, own + panel.height, row) - own);
  }
}

// Lists the updates that each panel gathers. A finished panel waits in the list of the next one that it updates.
void SparseLdl::schedule() {
  constexpr int kShortColumn = 12;
  const bool places_fit = values_.size() <= size_t(std::numeric_limits<int>::max());
  const auto is_short = [&](const Panel& panel) {
    return places_fit && panel.width == 1 && panel.height <= kShortColumn;
  };
  size_t product_count = 0;
  for (const Panel& panel : panels_) product_count += is_short(panel) ? panel.height * (panel.height - 1) / 2 : 0;
  products_.reserve(product_count);

  std::vector<int> first_waiting(panels_.size(), -1), next_waiting(panels_.size()), next_row(panels_.size());
  const auto wait_from = [&](int s, int row) {
    next_row[s] = row;
    if (row < panels_[s].height)
      next_waiting[s] = std::exchange(first_waiting[panel_of_[rows_[panels_[s].rows + row]]], s);
  };
  for (size_t s = 0; s < panels_.size(); ++s) {
    Panel& panel = panels_[s];
    if (first_waiting[s] != -1) find_places(panel);
    for (int left = first_waiting[s]; left != -1;) {
      const Panel& from = panels_[left];
      const int begin = next_row[left];
      int end = begin + 1;
      while (end < from.height && rows_[from.rows + end] < panel.first + panel.width) ++end;
      is_short(from) ? list_products(from, begin, end, panel)
                     : updates_.push_back({left, begin, end, int64_t(products_.size())});
      wait_from(std::exchange(left, next_waiting[left]), end);
    }
    panel.updates = updates_.size(), panel.products = products_.size();
    wait_from(s, panel.width);
  }
}

void SparseLdl::list_products(const Panel& from, int begin, int end, const Panel& to) {
  const int *rows = &rows_[from.rows], source = from.values;
  for (int j = begin; j < end; ++j) {
    const int column = to.values + (rows[j] - to.first) * to.height;
    for (int i = j; i < from.height; ++i)
      products_.push_back({column + place_in_panel_[rows[i]], source + j, source + i, from.first});
  }
}

inline void SparseLdl::find_places(const Panel& panel) {
  for (int i = 0, height = panel.height; i < height; ++i) place_in_panel_[rows_[panel.rows + i]] = i;
}

bool SparseLdl::factor(const double* diagonal, const double* entries, bool repair) {
  std::fill(values_.begin(), values_.end(), 0.0);
  for (size_t k = 0; k < entry_places_.size(); ++k) values_[entry_places_[k]] = entries[k];
  int64_t next_update = 0, next_product = 0;
  const auto subtract_products = [&](int64_t end) {
    for (; next_product < end; ++next_product) {
      const Product& product = products_[next_product];
      values_[product.target] -= values_[product.left] * pivots_[product.pivot] * values_[product.right];
    }
  };
  for (const Panel& panel : panels_) {
    if (next_update < panel.updates) find_places(panel);
    for (; next_update < panel.updates; ++next_update) {
      const Update& update = updates_[next_update];
      subtract_products(update.products);
      subtract_update(panels_[update.from], update.begin, update.end, panel);
    }
    subtract_products(panel.products);
    if (!factor_panel(panel, diagonal, repair)) return false;
  }
  return true;
}

inline void SparseLdl::subtract_update(const Panel& from, int begin, int end, const Panel& to) {
  const double *source = &values_[from.values], *pivots = &pivots_[from.first];
  const int* rows = &rows_[from.rows];
  const auto column_of = [&](int j) { return &values_[to.values + int64_t(rows[j] - to.first) * to.height]; };
  if (from.width == 1) {
    for (int j = begin; j < end; ++j) {
      double* target = column_of(j);
      const double factor = source[j] * pivots[0];
      for (int i = j; i < from.height; ++i) target[place_in_panel_[rows[i]]] -= factor * source[i];
    }
    return;
  }

  const int height = from.height - begin, count = end - begin;
  for (int j = 0; j < count; ++j)
    for (int k = 0; k < from.width; ++k)
      scaled_[j * from.width + k] = source[int64_t(k) * from.height + begin + j] * pivots[k];
  const bool is_large = count >= kLargeCount && from.width >= kLargeWidth && height >= kLargeHeight;
  if (is_large) {
    using Block = Eigen::Map<const Eigen::MatrixXd, 0, Eigen::OuterStride<>>;
    Eigen::Map<Eigen::MatrixXd>(update_.data(), height, count).noalias() =
        Block(source + begin, height, from.width, Eigen::OuterStride<>(from.height)) *
        Block(scaled_.data(), from.width, count, Eigen::OuterStride<>(from.width));
  }
  for (int j = 0; j < count; ++j) {
    double *update = is_large ? &update_[size_t(j) * height] : update_.data(), *target = column_of(begin + j);
    if (!is_large) {
      std::fill(update + j, update + height, 0.0);
      add_columns(&scaled_[j * from.width], from.width, source + begin, from.height, update, j, height);
    }
    for (int i = j; i < height; ++i) target[place_in_panel_[rows[begin + i]]] -= update[i];
  }
}

inline bool SparseLdl::factor_panel(const Panel& panel, const double* diagonal, bool repair) {
  double* values = &values_[panel.values];
  for (int j = 0; j < panel.width; ++j) {
    double* column = values + int64_t(j) * panel.height;
    for (int k = 0; k < j; ++k) scaled_[k] = -values[int64_t(k) * panel.height + j] * pivots_[panel.first + k];
    if (j > 0) add_columns(scaled_.data(), j, values, panel.height, column, j, panel.height);
    const double own = diagonal[original_[panel.first + j]];
    double pivot = own + column[j];
    // Elimination cannot change the sign of a pivot of a quasi-definite matrix, nor bring a negative one nearer zero.
    if (repair && own < 0 && pivot > 0.5 * own) pivot = -max(-own, abs(column[j]));
    if (repair && own > 0 && pivot <= 0) pivot = max(kLeastRepairedPivot * own, -pivot);
    if (!(own > 0 ? pivot > 0 : pivot < 0) || std::isinf(pivot)) return false;
    const double inverse = inverse_pivots_[panel.first + j] = 1 / (pivots_[panel.first + j] = pivot);
    for (int i = j + 1; i < panel.height; ++i) column[i] *= inverse;
  }
  return true;
}

void SparseLdl::solve(double* vector) {
  double *x = work_.data(), *gathered = update_.data();
  for (int j = 0; j < size_; ++j) x[j] = vector[original_[j]];
  for (const Panel& panel : panels_) {
    const double* values = &values_[panel.values];
    const int *rows = &rows_[panel.rows], width = panel.width, height = panel.height;
    double* own = x + panel.first;
    if (width == 1) {
      const double value = own[0];
      for (int i = 1; i < height; ++i) x[rows[i]] -= value * values[i];
      continue;
    }
    for (int j = 0; j < width; ++j)
      add_scaled(-own[j], values + int64_t(j) * height + j + 1, own + j + 1, width - j - 1);
    std::fill(gathered + width, gathered + height, 0.0);
    add_columns(own, width, values, height, gathered, width, height);
    for (int i = width; i < height; ++i) x[rows[i]] -= gathered[i];
  }
  for (auto panel = panels_.rbegin(); panel != panels_.rend(); ++panel) {
    const double* values = &values_[panel->values];
    const int *rows = &rows_[panel->rows], height = panel->height;
    if (panel->width == 1) {
      double value = x[panel->first] * inverse_pivots_[panel->first];
      for (int i = 1; i < height; ++i) value -= values[i] * x[rows[i]];
      x[panel->first] = value;
      continue;
    }
    for (int i = panel->width; i < height; ++i) gathered[i] = x[rows[i]];
    for (int j = panel->width - 1; j >= 0; --j) {
      const double below = dot(values + int64_t(j) * height + j + 1, gathered + j + 1, height - j - 1);
      gathered[j] = x[panel->first + j] = x[panel->first + j] * inverse_pivots_[panel->first + j] - below;
    }
  }
  for (int j = 0; j < size_; ++j) vector[original_[j]] = x[j];
}

double SparseLdl::smallest_pivot() const { return *std::min_element(pivots_.begin(), pivots_.end()); }

}  // namespace robodiff
