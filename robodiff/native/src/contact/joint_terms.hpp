// The part of a step's equation that has nothing to do with contact: springs, dampers, actuators, limits and dry
// friction. contact/joints.py is the same in JAX.
#pragma once

#include "contact/options.hpp"

namespace robodiff::physics {

template <class S>
S clipped(const S& x, const S* range) {
  return value(x) < value(range[0]) ? range[0] : value(x) > value(range[1]) ? range[1] : x;
}

// What a gap adds to the speed at which it opens, which must then be zero or more. An overlap must shrink.
template <class S>
S gap_speed(const S& gap, const S& dt, double max_push_out) {
  return value(gap) < -max_push_out * value(dt) ? S(-max_push_out) : S(gap / dt);
}

// Before its limits, an actuator's force over the step is  force - give * gear * v.
template <class S>
struct Drive {
  Drive(const Layout& layout, const Inputs<S>& in, int k)
      : gear(in[kActuatorGear][k]), range(in[kActuatorForcerange] + 2 * k) {
    const S &kp = in[kActuatorKp][k], &gain = layout.tree.is_servo[k] ? kp : in[kActuatorGain][k];
    force = gain * clipped(in[kControl][k], in[kActuatorCtrlrange] + 2 * k) -
            kp * gear * in[kQpos][layout.tree.actuator_qpos[k]];
    give = layout.options.is_quasistatic ? S(in.dt() * kp) : S(in.dt() * kp + in[kActuatorKv][k]);
  }

  // Whether it saturates then depends on the step's velocity.
  bool is_row() const { return value(give) > 0 && (value(range[0]) > -kUnbounded || value(range[1]) < kUnbounded); }

  S gear, force, give;
  const S* range;
};

// Springs, dampers and actuators give each dof  impulse - resistance * v.  Sets both.
template <class S>
void joint_forces(const Layout& layout, const Inputs<S>& in, S* impulse, S* resistance) {
  const Topology& tree = layout.tree;
  const S& dt = in.dt();
  for (int dof = 0; dof < tree.nv; ++dof)
    impulse[dof] = 0.0, resistance[dof] = layout.options.is_quasistatic ? S(0.0) : S(dt * in[kDofDamping][dof]);
  for (int joint = 0; joint < tree.jnt_type.size; ++joint) {
    if (vanishes(in[kJntStiffness][joint])) continue;
    const S rate = dt * in[kJntStiffness][joint];
    const int type = tree.jnt_type[joint], plain = plain_coordinates(type), first = tree.jnt_dof[joint];
    const S *position = in[kQpos] + tree.jnt_qpos[joint], *rest = in[kQposSpring] + tree.jnt_qpos[joint];
    for (int k = 0; k < plain; ++k) impulse[first + k] = rate * (rest[k] - position[k]);
    if (type <= kBall) {
      const Vec3<S> turn = logarithm(quaternion_at(position + plain).conjugate() * quaternion_at(rest + plain));
      for (int k = 0; k < 3; ++k) impulse[first + plain + k] = rate * turn[k];
    }
    for (int dof = first; dof < first + dofs_of(type); ++dof) resistance[dof] = resistance[dof] + dt * rate;
  }
  for (int k = 0; k < tree.nu; ++k) {
    const Drive<S> drive(layout, in, k);
    if (drive.is_row()) continue;
    const int dof = tree.actuator_dof[k];
    const S force = clipped(drive.force, drive.range);
    impulse[dof] = impulse[dof] + dt * drive.gear * force;
    if (value(force) == value(drive.force))
      resistance[dof] = resistance[dof] + dt * drive.give * drive.gear * drive.gear;
  }
}

// What a row of the equation stands for.
struct RowSource {
  enum Kind { kServo, kDryFriction, kLowerLimit, kUpperLimit, kContact } kind;
  int index;  // of the actuator, dof, joint or pair
};

template <class S>
struct JointRow {
  int dof, count;
  Vec3<S> coefficients;
  S offset, softness, lower, upper;
};

// A limit that `is_wedged` keeps an overlap from growing, but does not undo it.
template <class S>
JointRow<S> joint_row(const Layout& layout, const Inputs<S>& in, RowSource source, bool is_wedged = false) {
  const Topology& tree = layout.tree;
  const S& dt = in.dt();
  const int k = source.index;
  if (source.kind == RowSource::kServo) {
    const Drive<S> drive(layout, in, k);
    const auto bound = [&](const S& force) { return std::isfinite(value(force)) ? S(dt * force) : S(value(force)); };
    return {tree.actuator_dof[k],    1,
            {drive.gear, 0.0, 0.0},  -drive.force / drive.give,
            1.0 / (dt * drive.give), bound(drive.range[0]),
            bound(drive.range[1])};
  }
  if (source.kind == RowSource::kDryFriction) {
    const S most = dt * in[kDofFrictionloss][k];
    return {k, 1, {1.0, 0.0, 0.0}, 0.0, 0.0, -most, most};
  }
  const S *position = in[kQpos] + tree.jnt_qpos[k], *range = in[kJntRange] + 2 * k;
  JointRow<S> row{tree.jnt_dof[k], 1, {1.0, 0.0, 0.0}, 0.0, 0.0, 0.0, kUnbounded};
  S gap;
  if (tree.jnt_type[k] == kBall) {
    const Vec3<S> turn = logarithm(quaternion_at(position));
    const S angle = norm(turn);
    gap = range[1] - angle, row.count = 3, row.coefficients = S(value(angle) > 0 ? S(-1.0 / angle) : S(0.0)) * turn;
  } else if (source.kind == RowSource::kLowerLimit) {
    gap = *position - range[0];
  } else {
    gap = range[1] - *position, row.coefficients.x = -1.0;
  }
  if (!is_wedged) row.offset = gap_speed(gap, dt, layout.options.max_push_out);
  return row;
}

}  // namespace robodiff::physics
