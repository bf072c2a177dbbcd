// A solver that lives between solves and reads its data from arrays that the caller owns and may change.
#pragma once

#include "kkt/active_rows.hpp"
#include "qp/proximal_solver.hpp"
#include "qp/transfer.hpp"

namespace robodiff {

using Array = Strand<double, double>;

struct DenseMatrices {
  Array Q, C;
  void read_into(Problem<Matrix<double>>& problem) const { read_matrices(Q, C, problem); }
};

template <class Solver, class Matrices = DenseMatrices>
class Workspace {
 public:
  // `extra` goes to the solver's constructor.
  template <class... Extra>
  Workspace(Shape shape, Matrices matrices, Array q, Array lower, Array upper, Extra... extra)
      : solver(shape, extra...), matrices_(matrices), q_(q), lower_(lower), upper_(upper) {}

  // The penalties, in the user's units, take effect at the next load.
  void make_elastic(const double* penalty) {
    penalty_.assign(penalty, penalty + solver.problem.shape.rows);
    solver.problem.is_elastic = true;
  }

  void make_rigid() {
    std::fill(solver.problem.penalty.begin(), solver.problem.penalty.end(), kInfinity);
    solver.problem.is_elastic = false;
  }

  // Takes effect at the next load.
  void set_matrices(const Matrices& matrices) { matrices_ = matrices; }

  // Scales and checks everything afresh, and drops the hot start.
  void load() {
    matrices_.read_into(solver.problem);
    read_vectors();
    load_status_ = solver.prepare(kEpsilon);
  }

  // The same, but the last answer stays the start.
  void reload() {
    solver.keep_start_across([&] { load(); });
  }

  void solve(const Settings& settings) {
    auto& problem = solver.problem;
    read_vectors();
    const bool valid = scale_vectors(problem);
    // Vectors of quite another size need another scaling. A well-scaled definite Q does not depend on them.
    const double correction = problem.smallest_curvature > 0 && problem.largest_curvature > 1 / kMostMisscaling
                                  ? 1
                                  : cost_correction(problem);
    if (valid && (load_status_ == kInvalidData || correction > kMostMisscaling || correction < 1 / kMostMisscaling))
      load();
    solver.solution.reset(valid ? load_status_ : kInvalidData);
    solver.solve(settings);
  }

  Solver solver;

 private:
  // The factor by which the cost's scale may be off before the problem is scaled afresh, and loses its hot start.
  static constexpr double kMostMisscaling = 1e3;

  void read_vectors() {
    q_.read(solver.problem.q);
    lower_.read(solver.problem.lower);
    upper_.read(solver.problem.upper);
    if (solver.problem.is_elastic) solver.problem.penalty = penalty_;
  }

  Matrices matrices_;
  Array q_, lower_, upper_;
  Vector<double> penalty_;
  double load_status_ = kInvalidData;
};

}  // namespace robodiff
