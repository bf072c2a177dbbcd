#include "rigid/recorded_dynamics.hpp"

namespace robodiff::physics {

void RecordedDynamics::operator()(const Inputs<Var>& in, RecordedFrames& frames, const Dynamics& dynamics,
                                  const Var* qvel, const Var* qacc, const Vec3<Var>& gravity,
                                  const std::vector<Spatial<Var>>& wrenches, Var* forces) {
  const Topology& tree = *frames.tree;
  const Spatial<Var> lift{{}, -gravity};
  bodies_.resize(tree.nbody);
  bodies_[0] = {{}, {{}, value(lift.linear)}, {}, nodes_of(lift), {}, {}};
  for (int body = 1; body < tree.nbody; ++body) descend(frames, body, qvel, qacc);

  sum_.clear();
  for (int body = tree.nbody - 1; body > 0; --body) {
    if (tree.body_tree[body] < 0) continue;
    const Wrench outer{value(wrenches[body].angular), value(wrenches[body].linear)};
    const Wrench load =
        bodies_[body].load + outer + add_inertial_wrench(in, *frames.values, dynamics.inertias[body], body);
    sum_.add(bodies_[body].load_change), sum_.add(nodes_of(wrenches[body]));
    if (!vanishes(outer.angular) || !vanishes(outer.linear))
      sum_.add_mapped(frames.displacement(body), [&](const Twist& d) { return -cross_wrench(d, outer); });
    const SpatialNodes change = sum_.record();
    sum_.clear(), sum_.add(change);

    const Span<Move> moves = frames.moves(body);
    for (int k = moves.size - 1; k >= 0; --k) {
      for (int dof = moves[k].dof; dof < moves[k].dof + moves[k].count; ++dof) {
        const Twist& axis = frames.values->axes[dof];
        forces[dof] = Var(dot(axis, load), sum_.record_product(axis)) + in[kDofArmature][dof] * qacc[dof];
      }
      sum_.add(cross_wrench(moves[k].twist, load), moves[k].node);
    }
    // A parent that comes next goes on with the same sum.
    Body& parent = bodies_[tree.body_parent[body]];
    parent.load += load;
    if (!tree.is_root(body) && tree.body_parent[body] == body - 1) continue;
    if (!tree.is_root(body)) sum_.add(parent.load_change), parent.load_change = sum_.record();
    sum_.clear();
  }
}

void RecordedDynamics::descend(const RecordedFrames& frames, int index, const Var* qvel, const Var* qacc) {
  Body& body = bodies_[index] = bodies_[frames.tree->body_parent[index]];
  const std::vector<Twist>& axes = frames.values->axes;
  Twist &v = body.twist, &a = body.acceleration;
  twist_sum_.clear(), twist_sum_.add(body.twist_change);
  sum_.clear(), sum_.add(body.acceleration_change);
  for (const Move& move : frames.moves(index)) {
    const Twist rate = cross(v, move.twist);
    twist_sum_.add(rate, move.node), sum_.add(cross(a, move.twist) + cross(v, rate), move.node);
    if (!move.count) continue;
    Twist step;
    for (int dof = move.dof; dof < move.dof + move.count; ++dof) step.add_scaled(qvel[dof].value, axes[dof]);
    for (int dof = move.dof; dof < move.dof + move.count; ++dof) {
      twist_sum_.add(axes[dof], qvel[dof].node);
      sum_.add(cross(v + v + step, axes[dof]), qvel[dof].node), sum_.add(axes[dof], qacc[dof].node);
      a.add_scaled(qacc[dof].value, axes[dof]);
    }
    a += cross(v, step), v += step;
  }
  body.twist_change = twist_sum_.record(3), body.acceleration_change = sum_.record();
}

// Returns  I a + v x* I v,  and adds its change to `sum_`.
Wrench RecordedDynamics::add_inertial_wrench(const Inputs<Var>& in, const Frames& frames, const SpatialInertia& inertia,
                                             int index) {
  const Body& body = bodies_[index];
  const Twist &v = body.twist, &a = body.acceleration;
  const Wrench momentum = inertia * v;
  sum_.add_mapped(body.acceleration_change, [&](const Twist& e) { return inertia * e; });
  sum_.add_mapped(body.twist_change, [&](const Twist& dv) {
    return inertia * cross(dv, v) + cross_wrench(dv, momentum) + cross_wrench(v, inertia * dv);
  });

  // Its slopes in the body's own parameters, with c the centre of mass and  f = m (a(c) + w x v(c))  the force there.
  const Var &mass = in[kBodyMass][index], *place = in[kBodyIpos] + 3 * index, *moments = in[kBodyInertia] + 9 * index;
  if (mass.node | place->node | moments->node) {
    const Mat& axes = frames.bodies[index].rotation;
    const Vec centre = frames.point(index, value(vector_at(place)));
    const auto at_centre = [&](const Vec& force) { return Wrench{cross(centre, force), force}; };
    const Vec acceleration = plus_cross(a.at(centre), v.angular, v.at(centre));
    const Vec spin = axes.transposed_times(v.angular), spin_rate = axes.transposed_times(a.angular);
    sum_.add(at_centre(acceleration), mass.node);
    for (int i = 0; i < 3; ++i) {
      const Vec along = axes.column(i), across = cross(v.angular, along);
      const Wrench of_acceleration = at_centre(mass.value * plus_cross(cross(a.angular, along), v.angular, across));
      sum_.add(of_acceleration + Wrench{mass.value * cross(along, acceleration), {}}, place[i].node);
      for (int j = 0; j < 3; ++j)
        sum_.add({plus_scaled(spin_rate[j] * along, spin[j], across), {}}, moments[3 * i + j].node);
    }
  }
  return inertia * a + cross_wrench(v, momentum);
}

Vec3<Var> RecordedDynamics::spin(const Frames& frames, int body) const {
  const Vec3<Var> in_world = with_nodes(bodies_[body].twist.angular, bodies_[body].twist_change.data());
  return constant<Var>(frames.bodies[body].rotation).transposed_times(in_world);
}

}  // namespace robodiff::physics
