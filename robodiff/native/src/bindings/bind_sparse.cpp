#include <tuple>

#include "bindings/bound_workspace.hpp"
#include "kkt/sparse_system.hpp"
#include "qp/sparse_input.hpp"

namespace robodiff {
namespace {

// Q, and a list of blocks of rows. Each matrix is a tuple of its height, and SciPy's indptr, indices and data.
class HeldSparse {
 public:
  HeldSparse(nb::handle cost, nb::handle blocks, int n) {
    matrices_.Q = hold(cost, n);
    require(matrices_.Q.height == n, "Q does not fit q");
    for (const nb::handle block : blocks) rows_ += matrices_.blocks.emplace_back(hold(block, n)).height;
  }
  int rows() const { return rows_; }
  SparseMatrices view() const { return matrices_; }

 private:
  Columns hold(nb::handle matrix, int width) {
    const int height = nb::cast<int>(matrix[0]);
    const Indices starts = nb::cast<Indices>(matrix[1]), rows = nb::cast<Indices>(matrix[2]);
    const Numbers values = nb::cast<Numbers>(matrix[3], false);
    const int *first = starts.data(), *last = first + starts.size();
    require(last - first == width + 1 && *first == 0 && std::is_sorted(first, last) &&
                size_t(last[-1]) <= std::min(rows.size(), values.size()) &&
                std::all_of(rows.data(), rows.data() + last[-1], [&](int i) { return 0 <= i && i < height; }),
            "a sparse matrix has indices outside its shape");
    arrays_.emplace_back(starts, rows, values);
    return {height, width, first, rows.data(), values.data()};
  }

  Vector<std::tuple<Indices, Indices, Numbers>> arrays_;
  SparseMatrices matrices_;
  int rows_ = 0;
};

}  // namespace

void bind_sparse_workspaces(nb::module_& module) {
  bind_workspace<BoundWorkspace<InteriorPointSolver<SparseSystem>, HeldSparse>>(module, "SparseInteriorPoint");
  bind_proximal_workspace<SparseSystem, HeldSparse>(module, "SparseProximal");
}

}  // namespace robodiff
