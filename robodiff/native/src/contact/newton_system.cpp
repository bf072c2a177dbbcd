#include "contact/newton_system.hpp"

namespace robodiff::physics {

void load_inertia(const Topology& tree, const JointMatrix& inertia, Integers dofs, TreeLu& lu) {
  for (const int dof : dofs)
    lu.set_row(dof, tree.dof_ancestors[dof], inertia.lower.data() + tree.dof_ancestors.start[dof],
               inertia.diagonal[dof]);
}

void NewtonSystem::resize(const Topology& tree, const Equation& equation, const TreeLu& unconstrained) {
  tree_ = &tree, equation_ = &equation, unconstrained_ = &unconstrained;
  rows.resize(equation.rows.size()), cones.resize(equation.cones.size());
  anchor.resize(equation.slots());
  right_side.velocity.resize(tree.nv), right_side.impulses.resize(equation.slots());

  if (lu.is_filled()) lu.set_pattern(tree.dof_ancestors);
  const auto couple = [&](Integers dofs) {
    const Integers above = tree.dof_ancestors[dofs[dofs.size - 1]];
    if (!std::includes(above.begin(), above.end(), dofs.begin(), dofs.end() - 1)) lu.couple(dofs);
  };
  for (const Row& row : equation.rows)
    if (row.count > 1) couple(equation.dofs_of(row));
  for (const Cone& cone : equation.cones) couple(equation.dofs_of(cone));
  lu.fill();
}

Residual NewtonSystem::evaluate(const Island& island, const Iterate& point, double kappa) {
  const Equation& equation = *equation_;
  const double *v = point.velocity.data(), *p = point.impulses.data();
  double *r = right_side.velocity.data(), *f = right_side.impulses.data();
  for (const int dof : island.dofs) {
    const double* entry = equation.inertia.lower.data() + tree_->dof_ancestors.start[dof];
    const double own = v[dof];
    double sum = equation.impulse[dof] - equation.inertia.diagonal[dof] * own;
    for (const int ancestor : tree_->dof_ancestors[dof]) sum -= *entry * v[ancestor], r[ancestor] -= *entry++ * own;
    r[dof] = sum;
  }

  Residual total{};
  const auto count = [&](double off, double mobility) {
    total.error = max(total.error, abs(off) * mobility), total.merit += off * off * mobility;
  };
  for (const int k : island.rows) {
    const Row& row = equation.rows[k];
    RowState& state = rows[k];
    const double speed = row_speed(k, v) + row.offset + row.softness * p[k] + state.regularization * (p[k] - anchor[k]);
    state.law = project_on_interval(p[k] - state.rho * speed, row.lower, row.upper, state.rho * kappa);
    count(f[k] = state.law.value - p[k], state.mobility);
    total.effect = max(total.effect, abs(p[k]) * state.mobility);
    spread_row(k, p[k], r);
  }
  for (const int k : island.cones) {
    const int slot = equation.slot_of_cone(k);
    ConeState& state = cones[k];
    double speed[3];
    cone_speed(k, v, speed);
    speed[2] += equation.cones[k].offset;
    const Vec impulse = vector_at(p + slot);
    const Vec yielding = plus_scaled(vector_at(speed), state.regularization, impulse - vector_at(&anchor[slot]));
    const Vec trial = plus_scaled(impulse, -state.rho, yielding);
    if (equation.cones[k].leader < 0) {
      state.law = project_on_cone(trial, equation.cones[k].friction, state.rho * kappa);
    } else {
      project_follower(k, trial, p, kappa);
    }
    for (int i = 0; i < 3; ++i) count(f[slot + i] = state.law.value[i] - impulse[i], state.mobility);
    total.effect = max(total.effect, abs(impulse.z) * state.mobility);
    spread_cone(k, p + slot, r);
  }
  for (const int dof : island.dofs) count(r[dof], unconstrained_->inverse_pivot(dof));
  if (!std::isfinite(total.merit)) total = {kUnbounded, kUnbounded, 0};
  return total;
}

void NewtonSystem::project_follower(int k, Vec trial, const double* impulses, double kappa) {
  const Cone& cone = equation_->cones[k];
  ConeState& state = cones[k];
  trial.z = cones[cone.leader].law.value.z > 0 ? impulses[equation_->slot_of_cone(cone.leader) + 2] : 0;
  ConeProjection& law = state.law = project_on_cone(trial, cone.friction, state.rho * kappa, false);
  state.by_load = {std::exchange(law.slope.x.z, 0), std::exchange(law.slope.y.z, 0), 0};
  law.value.z = 0, law.slope.z = {};
}

// Adds  (J' inverse(E) c) (the normal row of its leader's K J).  The two have the same dofs.
void NewtonSystem::couple_to_leader(int k) {
  const Cone &cone = equation_->cones[k], &leader = equation_->cones[cone.leader];
  const Vec carried = cones[k].carried = cones[k].inverse * cones[k].by_load, normal = cones[cone.leader].stiffness.z;
  const Vec *own = &equation_->columns[cone.first], *led = &equation_->columns[leader.first];
  const int* dofs = &equation_->cone_dofs[cone.first];
  for (int a = 0; a < cone.count && !vanishes(carried); ++a) {
    const double left = dot(own[a], carried), right = dot(normal, led[a]);
    lu.add(dofs[a], dofs, a + 1,
           [=](int b) { return TreeLu::Pair{left * dot(normal, led[b]), right * dot(own[b], carried)}; });
  }
}

void NewtonSystem::factor(const Island& island) {
  const Equation& equation = *equation_;
  load_inertia(*tree_, equation.inertia, island.dofs, lu);
  for (const int k : island.rows) {
    const Row& row = equation.rows[k];
    RowState& state = rows[k];
    const double slope = state.law.slope;
    state.inverse = 1 / (1 - slope + state.rho * (row.softness + state.regularization) * slope);
    state.stiffness = state.rho * state.inverse * slope;
    const int* dofs = &equation.dofs[row.first];
    const double* coefficients = &equation.coefficients[row.first];
    for (int a = 0; a < row.count && slope != 0; ++a) {
      const double weighted = state.stiffness * coefficients[a];
      lu.add(dofs[a], dofs, a + 1, [=](int b) { return weighted * coefficients[b]; });
    }
  }
  for (const int k : island.cones) {
    const Cone& cone = equation.cones[k];
    ConeState& state = cones[k];
    const Mat& slope = state.law.slope;
    state.inverse = Mat::diagonal(1), state.carried = {};
    state.is_stiff = cones[cone.leader < 0 ? k : cone.leader].law.slope.z.z != 0;
    if (!state.is_stiff) continue;
    state.inverse = inverse(Mat::diagonal(1) - slope + state.rho * state.regularization * slope);
    state.stiffness = state.rho * (state.inverse * slope);
    if (cone.leader >= 0) couple_to_leader(k);
    const int* dofs = &equation.cone_dofs[cone.first];
    const Vec* columns = &equation.columns[cone.first];
    const Mat& K = state.stiffness;
    using Pair = TreeLu::Pair;
    for (int a = 0; a < cone.count; ++a) {
      const Vec left = K.transposed_times(columns[a]), right = K * columns[a];
      const Pair x{left.x, right.x}, y{left.y, right.y}, z{left.z, right.z};
      lu.add(dofs[a], dofs, a + 1, [=](int b) { return x * columns[b].x + y * columns[b].y + z * columns[b].z; });
    }
  }
  lu.factor(island.dofs);
}

}  // namespace robodiff::physics
