// One step of a condensed model predictive controller: from the state to a QP, and from its solution to the plan.
//
// The plan, which mpc/solvers/layout.py orders, is  from_state * state + offset + from_variables * v,  where v solves
// the QP. The QP has a row for each entry of the plan that may have a limit. mpc/solvers/condensed.py builds the
// matrices.
#pragma once

#include "mpc/admissible_input.hpp"
#include "mpc/receding.hpp"
#include "qp/workspace.hpp"

namespace robodiff {

class Controller {
 public:
  struct Data {
    int plan_size, state_size, variables;
    const double *Q, *from_state, *from_variables;
    Vector<int> limited, inputs;      // entries of the plan
    Vector<int> later;                // per entry of the plan, as for Receding
    const double *weights, *penalty;  // of recovery, per limited entry; either may be null
  };

  explicit Controller(const Data& data)
      : plan_lower(data.plan_size),
        plan_upper(data.plan_size),
        offset(data.plan_size),
        offset_cost(data.variables),
        limited_(data.limited),
        inputs_(data.inputs),
        state_response_(data.state_size, data.plan_size),
        from_variables_(data.plan_size, data.variables),
        rows_(limited_.size(), data.variables),
        Q_(data.Q, data.Q + size_t(data.variables) * data.variables),
        q_(data.variables),
        v_(data.variables),
        lower_(limited_.size()),
        upper_(limited_.size()),
        per_entry_(data.plan_size),
        receding_(data.later, data.limited, data.state_size),
        workspace_({data.variables, rows_.rows(), rows_.rows()}, {{Q_.data()}, {rows_.row(0)}}, {q_.data()},
                   {lower_.data()}, {upper_.data()}) {
    for (int i = 0; i < data.plan_size; ++i) {
      for (int j = 0; j < data.state_size; ++j) state_response_.row(j)[i] = data.from_state[i * data.state_size + j];
      std::copy_n(data.from_variables + size_t(i) * data.variables, data.variables, from_variables_.row(i));
    }
    from_variables_.find_spans();
    for (int k = 0; k < rows_.rows(); ++k) std::copy_n(from_variables_.row(limited_[k]), data.variables, rows_.row(k));
    if (data.weights) std::copy_n(data.weights, limited_.size(), workspace_.solver.enable_recovery().begin());
    if (data.penalty) workspace_.make_elastic(data.penalty);
    workspace_.solver.problem.is_centred = true;
    reset();
  }

  void reset() {
    set_zero(q_), set_zero(lower_), set_zero(upper_);
    workspace_.load();
    receding_.forget();
  }

  // `cost` is the linear cost on the first `cost_size` entries of the plan. `shift` is laid out like `plan`.
  const Solution<double>& step(const double* state, const double* cost, int cost_size, const Settings& settings,
                               double* plan, double* shift) {
    std::fill_n(shift, plan_size(), 0.0);
    plan_without_limits(state, cost, cost_size, plan);
    for (int k = 0; k < rows_.rows(); ++k) {
      lower_[k] = plan_lower[limited_[k]] - plan[limited_[k]];
      upper_[k] = plan_upper[limited_[k]] - plan[limited_[k]];
    }
    auto& solver = workspace_.solver;
    const auto& problem = solver.problem;
    if (receding_.has_advanced(state))
      receding_.advance(problem, solver.recovery ? solver.recovery->guess() : solver.method.point.w);
    workspace_.solve(settings);

    const Solution<double>& solution = solver.solution;
    if (problem.is_elastic) solver.mark_active_rows(settings.tolerance);
    const bool is_corrected = max_norm(solution.x) > 0;
    if (is_corrected) {
      for (size_t j = 0; j < v_.size(); ++j) v_[j] = solution.x[j] * problem.column_scale[j];
      from_variables_.multiply(v_.data(), per_entry_.data());
      add_scaled(1.0, per_entry_.data(), plan, plan_size());
    }
    if (solution.status == kRecovered)
      for (int k = 0; k < rows_.rows(); ++k) shift[limited_[k]] = solution.shift[k] * problem.row_unit[k];
    std::copy_n(state, state_size(), plan);
    double input = 0;
    for (const int i : inputs_) {
      plan[i] = admissible_input(plan[i], plan_lower[i], plan_upper[i]);
      input = max(abs(plan[i]), input);
    }
    reject_if_too_far(problem.limit_rounding, input, settings.tolerance, solver.solution);
    // An unfinished solve is resumed as it stands.
    if (is_corrected && (solution.status == kSolved || solution.status == kRecovered)) receding_.remember(plan);
    return solution;
  }

  int plan_size() const { return offset.size(); }
  int state_size() const { return state_response_.rows(); }
  Shape shape() const { return workspace_.solver.problem.shape; }

  // The caller sets these between steps.
  Vector<double> plan_lower, plan_upper;
  Vector<double> offset, offset_cost;  // what the drift adds to the plan, and to the linear cost in v

 private:
  // The QP's Hessian is diagonal, with ones and zeros, so its minimiser without limits is v = -q. Counting v from there
  // makes the QP the same wherever the origin of the states lies.
  void plan_without_limits(const double* state, const double* cost, int cost_size, double* plan) {
    std::copy(offset.begin(), offset.end(), plan);
    state_response_.add_transposed(state, plan);
    workspace_.solver.problem.limit_rounding = kRowRounding * max_norm(plan, plan_size());

    std::copy(offset_cost.begin(), offset_cost.end(), v_.begin());
    if (cost_size > 0) {
      std::fill(std::copy_n(cost, cost_size, per_entry_.begin()), per_entry_.end(), 0.0);
      from_variables_.add_transposed(per_entry_.data(), v_.data());
    }
    // A cost that has overflowed is left for the solver to refuse.
    if (const double square = dot(v_, v_); square == 0 || !(square < kInfinity)) return void(q_ = v_);
    for (size_t j = 0; j < v_.size(); ++j) {
      const bool is_curved = Q_[j * (v_.size() + 1)] > 0;
      q_[j] = is_curved ? 0 : std::exchange(v_[j], 0);
    }
    from_variables_.multiply(v_.data(), per_entry_.data());
    add_scaled(-1.0, per_entry_.data(), plan, plan_size());
    workspace_.solver.problem.limit_rounding += kRowRounding * max_norm(per_entry_);
  }

  Vector<int> limited_, inputs_;
  Matrix<double> state_response_;  // the transpose of from_state
  Matrix<double> from_variables_, rows_;
  Vector<double> Q_, q_, v_, lower_, upper_, per_entry_;
  Receding receding_;
  Workspace<ProximalSolver<ActiveRows>> workspace_;
};

}  // namespace robodiff
