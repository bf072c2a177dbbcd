// A dense workspace that holds its own data, for kernels that build one small QP after another.
#pragma once

#include "qp/workspace.hpp"

namespace robodiff {

template <class Solver>
struct OwnedWorkspace {
  // The limits are those of the rows of C, and then the bounds.
  OwnedWorkspace(int variables, int rows)
      : Q(variables * variables),
        C(rows * variables),
        q(variables),
        lower(rows + variables),
        upper(lower.size()),
        x(variables),
        w(lower.size()),
        workspace({variables, rows, rows + variables}, {{Q.data()}, {C.data()}}, {q.data()}, {lower.data()},
                  {upper.data()}) {}

  // Copies the solver's answer to x and w, and returns its status.
  int take_answer() {
    const Solution<double>& found = workspace.solver.solution;
    write_point(workspace.solver.problem, found.x, found.w, Array{x.data()}, Array{w.data()});
    return found.status;
  }

  std::vector<double> Q, C, q, lower, upper, x, w;
  Workspace<Solver> workspace;
};

}  // namespace robodiff
