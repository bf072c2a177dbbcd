#include "bindings/bound_workspace.hpp"

namespace robodiff {
namespace {

struct HeldDense {
  using Table = NumpyArray<double, 2>;

  HeldDense(nb::handle cost, nb::handle rows, size_t n)
      : Q(nb::cast<Table>(cost, false)), C(nb::cast<Table>(rows, false)) {
    require(Q.size() == n * n && C.shape(1) == n, "the matrices do not fit q");
  }
  int rows() const { return C.shape(0); }
  DenseMatrices view() const { return {{Q.data()}, {C.data()}}; }

  Table Q, C;
};

}  // namespace

void bind_dense_workspaces(nb::module_& module) {
  bind_workspace<BoundWorkspace<InteriorPointSolver<NormalEquations<double>>, HeldDense>>(module, "DenseInteriorPoint");
  bind_proximal_workspace<ActiveRows, HeldDense>(module, "DenseProximal");
}

}  // namespace robodiff
