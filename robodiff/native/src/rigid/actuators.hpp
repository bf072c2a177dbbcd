// Actuators' transmissions and activations, as MuJoCo defines them. rigid/actuators.py is the same in JAX.
#pragma once

#include "rigid/coordinates.hpp"

namespace robodiff::physics {

template <class S>
S clipped(const S& x, const S* range) {
  return value(x) < value(range[0]) ? range[0] : value(x) > value(range[1]) ? range[1] : x;
}

// On a ball or a free joint. `gear` has six entries.
template <class S>
Coordinate<S> joint_transmission(const Topology& tree, const Inputs<S>& in, const Actuator& actuator, const S* gear,
                                 Jacobians<S>& jacobians) {
  const int plain = plain_coordinates(tree.jnt_type[actuator.target]), dof = tree.jnt_dof[actuator.target];
  const Quaternion<S> turn = quaternion_at(in[kQpos] + tree.jnt_qpos[actuator.target] + plain);
  Vec3<S> axis = vector_at(gear + plain);
  if (actuator.transmission == Actuator::kJointInParent) axis = turn.normalized().matrix().transposed_times(axis);
  for (int k = 0; k < plain; ++k) jacobians.add(dof + k, gear[k]);
  for (int k = 0; k < 3; ++k) jacobians.add(dof + plain + k, axis[k]);
  return jacobians.finish(plain ? S(0.0) : dot(axis, logarithm(turn)));
}

// A wrench in a site's frame, or in that of a reference site, which then bears its reaction.
template <class S, class AnyFrames>
Coordinate<S> site_transmission(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in,
                                AnyFrames& frames, const Actuator& actuator, const S* gear, Jacobians<S>& jacobians) {
  const bool is_relative = actuator.reference_site >= 0;
  const Quaternion<S> frame =
      site_quaternion(mechanism, in, frames, is_relative ? actuator.reference_site : actuator.target);
  const Mat3<S> axes = frame.matrix();
  const Vec3<S> force = axes * vector_at(gear), torque = axes * vector_at(gear + 3);
  const auto wrench_at = [&](const BodyPoint<S>& point) { return point.wrench(force) + Spatial<S>{torque, {}}; };
  const BodyPoint<S> site = site_point(mechanism, in, frames, actuator.target);
  if (!is_relative) return jacobians.add_wrench(tree, frames, site.body, wrench_at(site)), jacobians.finish(0.0);

  const BodyPoint<S> reference = site_point(mechanism, in, frames, actuator.reference_site);
  const Integers own = tree.body_dofs[site.body], other = tree.body_dofs[reference.body];
  const int shared = std::mismatch(own.begin(), own.end(), other.begin(), other.end()).first - own.begin();
  jacobians.add_wrench(tree, frames, site.body, wrench_at(site), shared);
  jacobians.add_wrench(tree, frames, reference.body, -wrench_at(reference), shared);
  const Vec3<S> turn = logarithm(frame.conjugate() * site_quaternion(mechanism, in, frames, actuator.target));
  return jacobians.finish(dot(force, site - reference) + dot(vector_at(gear + 3), turn));
}

template <class S, class AnyFrames>
Coordinate<S> transmission(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames,
                           int k, const std::vector<Coordinate<S>>& tendons, Jacobians<S>& jacobians) {
  const Actuator& actuator = mechanism.actuators[k];
  const S& gear = in[kActuatorGear][k];
  if (actuator.transmission == Actuator::kPlainJoint)
    return jacobians.single(tree.jnt_dof[actuator.target], gear, gear * in[kQpos][tree.jnt_qpos[actuator.target]]);
  if (actuator.transmission == Actuator::kTendon)
    return jacobians.add_scaled(gear, tendons[actuator.target]),
           jacobians.finish(gear * tendons[actuator.target].length);
  S geared[6];
  for (int i = 0; i < 6; ++i) geared[i] = gear * in[kActuatorAxis][6 * k + i];
  return actuator.transmission == Actuator::kSite
             ? site_transmission(tree, mechanism, in, frames, actuator, geared, jacobians)
             : joint_transmission(tree, in, actuator, geared, jacobians);
}

// False if it stays zero however the transmission moves.
inline bool has_length(const Topology& tree, const Actuator& actuator) {
  if (actuator.transmission == Actuator::kSite) return actuator.reference_site >= 0;
  return actuator.transmission == Actuator::kTendon || tree.jnt_type[actuator.target] != kFree;
}

template <class S>
S clipped_control(const Inputs<S>& in, int k) {
  return clipped(in[kControl][k], in[kActuatorCtrlrange] + 2 * k);
}

// At the end of the step.
template <class S>
S next_activation(const Topology& tree, const Inputs<S>& in, const Actuator& actuator, int k) {
  const S &now = in[kQvel][tree.nv + actuator.activation], control = clipped_control(in, k);
  S change = in.dt() * control;
  if (actuator.dynamics != Actuator::kIntegrator) {
    const S share = in.dt() / in[kActuatorTimeconst][k];
    change = (control - now) * (actuator.dynamics == Actuator::kFilter ? share : S(1.0 - exp(S(-share))));
  }
  return clipped(S(now + change), in[kActuatorActrange] + 2 * k);
}

template <class S>
void next_activations(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, S* next) {
  for (int k = 0; k < tree.nu && tree.na; ++k)
    if (const Actuator& own = mechanism.actuators[k]; own.dynamics)
      next[own.activation] = next_activation(tree, in, own, k);
}

// What the gain multiplies.
template <class S>
S actuator_input(const Topology& tree, const Inputs<S>& in, const Actuator& actuator, int k) {
  if (!actuator.dynamics) return clipped_control(in, k);
  return actuator.is_early ? next_activation(tree, in, actuator, k) : in[kQvel][tree.nv + actuator.activation];
}

}  // namespace robodiff::physics
