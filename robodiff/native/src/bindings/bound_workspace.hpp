// A workspace as Python sees it, for dense or sparse matrices.
#pragma once

#include "bindings/solution_object.hpp"
#include "qp/workspace.hpp"

namespace robodiff {

// Held keeps Python's matrices alive, and gives their `rows()` and a `view()` for the workspace to read.
template <class Solver, class Held>
struct BoundWorkspace {
  BoundWorkspace(nb::handle Q, nb::handle C, Numbers q, Numbers lower, Numbers upper, int equalities)
      : matrices(Q, C, q.size()),
        vectors{q, lower, upper},
        shape{int(q.size()), matrices.rows(), int(lower.size())},
        equalities(equalities),
        workspace(shape, matrices.view(), {q.data()}, {lower.data()}, {upper.data()}),
        x(shape.variables),
        w(shape.rows) {
    arena.close();
    require(upper.size() == lower.size() && 0 <= equalities && equalities <= shape.general_rows &&
                (shape.rows == shape.general_rows || shape.rows == shape.general_rows + shape.variables),
            "the arrays do not form a problem");
  }

  double* per_row(Numbers values) const {
    require(values.size() == size_t(shape.rows), "there must be an entry per row");
    return values.data();
  }

  void load() {
    const Exclusive guard(busy, shape);
    workspace.load();
  }

  // Returns a qp.Solution.
  nb::object solve(const Limits& limits, double seconds, bool reload, const SolutionMaker& make) {
    {
      const Exclusive guard(busy, shape);
      const Settings settings = limits.start(seconds);
      if (reload) workspace.reload();
      workspace.solve(settings);
      workspace.solver.reject_unresolved(settings.tolerance);
      if (workspace.solver.problem.is_elastic) workspace.solver.mark_active_rows(settings.tolerance);
    }
    const auto& problem = workspace.solver.problem;
    const Solution<double>& found = workspace.solver.solution;
    write_point(problem, found.x, found.w, Array{x.data()}, Array{w.data()});
    const auto [n, m, rows] = shape;
    const auto part = [](int size, const double* from) { return tabulate(size, [&](int k) { return from[k]; }); };
    const auto shift = [&](int i) { return found.shift[i] == 0 ? 0 : found.shift[i] * problem.row_unit[i]; };
    // As pinned_rows of qp/derivatives/rules.py.
    const bool has_pins = found.status == kRecovered && !problem.is_elastic;
    const auto is_pinned = [&](int i) {
      return has_pins && (found.shift_multipliers[i] != 0 || vectors[1].data()[i] >= vectors[2].data()[i]);
    };
    return make.solution({part(n, x.data()), part(equalities, w.data()), part(m - equalities, w.data() + equalities),
                          rows > m ? part(n, w.data() + m) : tabulate(n, [](int) { return 0.0; }),
                          make.status(found.status), nb::int_(int(found.iterations)), make.residuals(found.residuals),
                          tabulate(rows, shift), tabulate(rows, is_pinned), penalty});
  }

  void make_elastic(Numbers given) {
    workspace.make_elastic(per_row(given));
    penalty = given.object();
  }

  Arena arena;  // first, so that it outlives the rest
  Held matrices;
  std::array<Numbers, 3> vectors;
  Shape shape;
  int equalities;
  Workspace<Solver, decltype(matrices.view())> workspace;
  Vector<double> x, w;  // in the user's units
  nb::object penalty = nb::none();
  bool busy = false;
};

template <class Bound>
auto bind_workspace(nb::module_& module, const char* name) {
  return nb::class_<Bound>(module, name)
      .def(nb::init<nb::handle, nb::handle, Numbers, Numbers, Numbers, int>())
      .def("make_elastic", &Bound::make_elastic)
      .def("load", &Bound::load)
      .def("solve", &Bound::solve);
}

template <class System, class Held>
void bind_proximal_workspace(nb::module_& module, const char* name) {
  using Bound = BoundWorkspace<ProximalSolver<System>, Held>;
  bind_workspace<Bound>(module, name)
      .def("allow_nonconvex", [](Bound& self) { self.workspace.solver.problem.allows_nonconvex = true; })
      .def("enable_recovery",
           [](Bound& self, Numbers weights) {
             Array{self.per_row(weights)}.read(self.workspace.solver.enable_recovery());
           })
      .def("start_from", [](Bound& self, Numbers x, Numbers w) {
        require(x.size() == size_t(self.shape.variables), "the start has the wrong size");
        const Exclusive guard(self.busy, self.shape);
        auto& solver = self.workspace.solver;
        solver.drop_origin();
        read_point(Array{x.data()}, Array{self.per_row(w)}, solver.problem, solver.method.point.x,
                   solver.method.point.w);
        solver.method.start_warm();
      });
}

}  // namespace robodiff
