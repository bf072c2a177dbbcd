// One step of a stage-wise model predictive controller: from the state to a QP, and from its solution to the plan.
#pragma once

#include "mpc/admissible_input.hpp"
#include "mpc/stage_input.hpp"
#include "mpc/stagewise_solver.hpp"
#include "qp/workspace.hpp"

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace robodiff {

// A long plan decays through the subnormal numbers, on which x86 processors are a hundred times slower.
class FlushSubnormals {
#ifdef __SSE2__
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushResults | kFlushOperands); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushResults = 0x8000, kFlushOperands = 0x40;
  unsigned saved_ = _mm_getcsr();
#endif
};

class StagewiseController {
 public:
  explicit StagewiseController(StageLayout layout)
      : layout(layout),
        q_(layout.variables()),
        lower_(layout.shape().rows),
        upper_(lower_.size()),
        penalty_(lower_.size()),
        expected_(layout.states, kInfinity),
        workspace_(layout.shape(), {}, {q_.data()}, {lower_.data()}, {upper_.data()}, layout) {}

  // `c` has an entry per state and stage, and the limits one per entry of the plan.
  void set_vectors(const double* c, const double* lower, const double* upper) {
    for (int i = layout.states; i < layout.dynamics_rows(); ++i) lower_[i] = upper_[i] = -c[i - layout.states];
    spread(lower, lower_), spread(upper, upper_);
    workspace_.solver.note_new_limits();
  }

  // The matrices must outlive their use. `weights` and `penalty` have an entry per entry of the plan, or are null.
  void set_stages(const StageMatrices& matrices, const double* weights, const double* penalty) {
    const auto soften = [&](const double* from, Vector<double>& to) {
      std::fill_n(to.begin(), layout.dynamics_rows(), kInfinity);
      spread(from, to);
    };
    weights ? soften(weights, workspace_.solver.enable_recovery()) : workspace_.solver.disable_recovery();
    if (penalty) {
      soften(penalty, penalty_);
      workspace_.make_elastic(penalty_.data());
    } else {
      workspace_.make_rigid();
    }
    workspace_.set_matrices(matrices);
    workspace_.load();
  }

  void reset() { workspace_.solver.forget(); }

  // `q` is the linear cost, or null for none. `plan` and `shift` take an entry each per entry of the plan.
  const Solution<double>& step(const double* state, const double* q, const Settings& settings, double* plan,
                               double* shift) {
    [[maybe_unused]] const FlushSubnormals flush;
    set_state(state);
    q ? void(std::copy_n(q, q_.size(), q_.begin())) : set_zero(q_);
    workspace_.solve(settings);

    const auto& problem = workspace_.solver.problem;
    const Solution<double>& solution = workspace_.solver.solution;
    const int n = layout.variables();
    Vector<double>& values = workspace_.solver.optimality.values;
    if (layout.entries() > n) problem.multiply_rows(solution.x, values);
    for (int j = 0; j < n; ++j) plan[j] = solution.x[j] * problem.column_scale[j];
    for (int e = n, i = layout.dynamics_rows(); e < layout.entries(); ++e, ++i)
      plan[e] = values[i] * problem.row_unit[i];
    std::fill_n(shift, layout.entries(), 0.0);
    for (int e = 0; solution.status == kRecovered && e < layout.entries(); ++e)
      shift[e] = solution.shift[layout.row_of_entry(e)] * problem.row_unit[layout.row_of_entry(e)];

    for (int k = 0; k < layout.states; ++k) plan[k] = -lower_[k];
    for (int t = 0; t < layout.horizon; ++t)
      for (int j = layout.first_variable(t) + layout.states; j < layout.first_variable(t + 1); ++j)
        plan[j] = admissible_input(plan[j], lower_[layout.row_of_entry(j)], upper_[layout.row_of_entry(j)]);
    const double input = max_norm(plan + layout.states, layout.inputs);
    reject_if_too_far(kRowRounding * max_norm(state, layout.states), input, settings.tolerance,
                      workspace_.solver.solution);
    std::copy_n(plan + layout.first_variable(1), layout.states, expected_.begin());
    return solution;
  }

  const StageLayout layout;

 private:
  void spread(const double* per_entry, Vector<double>& per_row) const {
    std::copy_n(per_entry, layout.variables(), per_row.begin() + layout.general_rows());
    std::copy(per_entry + layout.variables(), per_entry + layout.entries(), per_row.begin() + layout.dynamics_rows());
  }

  void set_state(const double* state) {
    double from_last = 0, from_expected = 0;
    for (int k = 0; k < layout.states; ++k) {
      const double unit = workspace_.solver.problem.column_unit[k];
      from_last += abs(state[k] + lower_[k]) * unit, from_expected += abs(state[k] - expected_[k]) * unit;
      lower_[k] = upper_[k] = -state[k];
    }
    if (from_last != 0) workspace_.solver.note_new_state(from_expected < from_last);
  }

  Vector<double> q_, lower_, upper_, penalty_;
  Vector<double> expected_;  // the last plan's second state
  Workspace<StagewiseSolver, StageMatrices> workspace_;
};

}  // namespace robodiff
