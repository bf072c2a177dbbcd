// The residuals of equality constraints, in MuJoCo's form. rigid/equalities.py is the same in JAX.
#pragma once

#include "rigid/coordinates.hpp"

namespace robodiff::physics {

constexpr int kEqualityData = 11;

// Appends the rows of a connect, the offset between two points, and for a weld also the vector part of the quaternion
// between two frames, times its torque scale.
template <class S, class AnyFrames>
void add_linkage(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames, int index,
                 Jacobians<S>& jacobians, std::vector<Coordinate<S>>& rows) {
  const Equality& equality = mechanism.equalities[index];
  const S* data = in[kEqData] + kEqualityData * index;
  const bool is_weld = equality.kind == Equality::kWeld;
  const auto end = [&](int target, const S* local) {
    return equality.by_sites ? site_point(mechanism, in, frames, target) : body_point(frames, target, local);
  };
  const BodyPoint<S> a = end(equality.first, data + 3 * is_weld), b = end(equality.second, data + 3 * !is_weld);
  const auto add_row = [&](const S& residual, const Spatial<S>& on_a, const Spatial<S>& on_b) {
    jacobians.add_wrench(tree, frames, a.body, on_a), jacobians.add_wrench(tree, frames, b.body, on_b);
    rows.push_back(jacobians.finish(residual));
  };
  const Vec3<S> offset = a - b;
  const Mat3<S> identity = Mat3<S>::diagonal(1.0);
  for (int k = 0; k < 3; ++k) add_row(offset[k], a.wrench(identity[k]), b.wrench(-identity[k]));
  if (!is_weld) return;

  const Quaternion<S> first = equality.by_sites ? site_quaternion(mechanism, in, frames, equality.first)
                                                : frames.quaternion(a.body) * quaternion_at(data + 6).normalized();
  const Quaternion<S> second =
      equality.by_sites ? site_quaternion(mechanism, in, frames, equality.second) : frames.quaternion(b.body);
  // The residual (w, e) changes at  (w I - [e x]) R' (spin of a - spin of b) / 2,  where R is the second's rotation.
  const Quaternion<S> turn = second.conjugate() * first;
  const Mat3<S> outer = second.matrix();
  for (int k = 0; k < 3; ++k) {
    const Vec3<S> torque = S(0.5 * data[10]) * (outer * plus_cross(turn.w * identity[k], turn.vector(), identity[k]));
    add_row(data[10] * turn.vector()[k], {torque, {}}, {-torque, {}});
  }
}

// The first joint or tendon, from its rest, less a quartic in the second.
template <class S>
Coordinate<S> coupling(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, int index,
                       const std::vector<Coordinate<S>>& tendons, Jacobians<S>& jacobians) {
  const Equality& equality = mechanism.equalities[index];
  const S* c = in[kEqData] + kEqualityData * index;
  const bool of_joints = equality.kind == Equality::kJoint;
  const auto travel = [&](int k) -> S {
    if (of_joints) return in[kQpos][tree.jnt_qpos[k]] - in[kQpos0][tree.jnt_qpos[k]];
    return tendons[k].length - in[kTendonLength0][k];
  };
  const auto add = [&](int k, const S& slope) {
    of_joints ? jacobians.add(tree.jnt_dof[k], slope) : jacobians.add_scaled(slope, tendons[k]);
  };
  add(equality.first, 1.0);
  if (equality.second < 0) return jacobians.finish(travel(equality.first) - c[0]);
  const S x = travel(equality.second);
  S polynomial = c[4], slope{};
  for (int k = 3; k >= 0; --k) slope = slope * x + polynomial, polynomial = polynomial * x + c[k];
  add(equality.second, -slope);
  return jacobians.finish(travel(equality.first) - polynomial);
}

}  // namespace robodiff::physics
