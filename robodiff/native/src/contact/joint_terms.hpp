// The part of a step's equation that has nothing to do with contact: springs, dampers, actuators, dry friction,
// equalities and limits, of joints and of tendons. contact/joints.py is the same in JAX.
#pragma once

#include "contact/gaps.hpp"
#include "contact/options.hpp"
#include "rigid/actuators.hpp"
#include "rigid/body_forces.hpp"
#include "rigid/equalities.hpp"
#include "rigid/tendons.hpp"

namespace robodiff::physics {

// An actuator, or a tendon's spring and damper. Before its limits, its force over the step is  force - give * speed.
template <class S>
struct Drive {
  // Otherwise it is part of the inertia and the impulse.
  bool is_row() const {
    return value(give) > 0 && (!is_plain || value(range[0]) > -kUnbounded || value(range[1]) < kUnbounded);
  }

  Coordinate<S> along;
  S force, give, range[2];
  bool is_plain;  // on one hinge or slide
};

// What a row of the equation stands for. Tendons are numbered on from the actuators, the dofs or the joints.
struct RowSource {
  enum Kind { kServo, kDryFriction, kEquality, kLowerLimit, kUpperLimit, kContact } kind;
  int index;  // of the drive, the dof, the equalities' row, the joint or the pair
};

template <class S>
struct JointRow {
  Coordinate<S> along;
  S offset, softness, lower, upper;
  int peers = 1;  // how many rows, from this one on, are the entries of one vector
};

template <class S>
class JointTerms {
 public:
  template <class AnyFrames>
  void update(const Layout& layout, const Inputs<S>& in, AnyFrames& frames) {
    layout_ = &layout, in_ = &in;
    jacobians.reset(layout.tree.nv), drives.clear(), equalities_.clear(), equality_rows_.clear();
    find_tendons(layout.tree, layout.mechanism, in, frames, jacobians, tendons_);
    for (int k = 0; k < layout.tree.nu; ++k) add_actuator(frames, k);
    for (int k = 0; k < layout.mechanism.tendons; ++k) add_tendon_spring(k);
    for (int k = 0; k < layout.mechanism.equalities.size; ++k) add_equality(frames, k);
  }

  // Springs, dampers and the drives that are no rows give each dof  impulse - resistance * v.  Sets both.
  void forces(const S* expected_velocity, S* impulse, S* resistance) const;

  // A limit that `is_wedged` keeps an overlap from growing but does not undo it, and such an equality is a spring.
  JointRow<S> row(RowSource source, bool is_wedged = false);

  int equality_rows() const { return equalities_.size(); }

  Jacobians<S> jacobians;
  std::vector<Drive<S>> drives;

 private:
  struct EqualityRow {
    int equality, place;  // among its equality's rows
    S rate;               // at which the residual is mended
  };

  template <class AnyFrames>
  void add_actuator(AnyFrames& frames, int k);
  void add_tendon_spring(int k);
  template <class AnyFrames>
  void add_equality(AnyFrames& frames, int k);
  JointRow<S> equality_row(int index, bool is_wedged) const;
  JointRow<S> limit_row(RowSource source, bool is_wedged);

  S give_of(const S& stiffness, const S& damping) const {
    return layout_->options.is_quasistatic ? S(in_->dt() * stiffness) : S(in_->dt() * stiffness + damping);
  }

  const Layout* layout_;
  const Inputs<S>* in_;
  std::vector<Coordinate<S>> tendons_, equalities_;
  std::vector<EqualityRow> equality_rows_;
};

template <class S>
template <class AnyFrames>
void JointTerms<S>::add_actuator(AnyFrames& frames, int k) {
  const Topology& tree = layout_->tree;
  const Inputs<S>& in = *in_;
  const Actuator& actuator = layout_->mechanism.actuators[k];
  const Coordinate<S> along = transmission(tree, layout_->mechanism, in, frames, k, tendons_, jacobians);
  const S input = actuator_input(tree, in, actuator, k), *range = in[kActuatorForcerange] + 2 * k;
  S kp = in[kActuatorKp][k], kv = in[kActuatorKv][k];
  const S gain = tree.is_servo[k] ? kp : in[kActuatorGain][k], bias = in[kActuatorBias] ? in[kActuatorBias][k] : S(0.0);
  if (const S* slopes = in[kActuatorGainSlopes]) kp = kp - slopes[2 * k] * input, kv = kv - slopes[2 * k + 1] * input;
  if (!has_length(tree, actuator)) kp = 0.0;
  Drive<S> drive{along,
                 gain * input + bias - kp * along.length,
                 give_of(kp, kv),
                 {range[0], range[1]},
                 actuator.transmission == Actuator::kPlainJoint};
  if (actuator.bears_gravcomp) {
    const S taken = compensation_at(tree, in, frames, actuator.target) / in[kActuatorGear][k];
    const S left[] = {in[kActuatorTotalrange][2 * k] - taken, in[kActuatorTotalrange][2 * k + 1] - taken};
    for (S& end : drive.range) end = clipped(end, left);
  }
  drives.push_back(drive);
}

// Between its two rest lengths the spring is slack.
template <class S>
void JointTerms<S>::add_tendon_spring(int k) {
  const Inputs<S>& in = *in_;
  const S &length = tendons_[k].length, *rest = in[kTendonLengthspring] + 2 * k;
  const bool is_slack = value(rest[0]) < value(length) && value(length) < value(rest[1]);
  const S stiffness = is_slack ? S(0.0) : in[kTendonStiffness][k];
  const S force = stiffness * (rest[value(length) > value(rest[0])] - length);
  drives.push_back({tendons_[k], force, give_of(stiffness, in[kTendonDamping][k]), {-kUnbounded, kUnbounded}, false});
}

template <class S>
template <class AnyFrames>
void JointTerms<S>::add_equality(AnyFrames& frames, int k) {
  const Mechanism& mechanism = layout_->mechanism;
  const int first = equalities_.size();
  if (mechanism.equalities[k].kind <= Equality::kWeld) {
    add_linkage(layout_->tree, mechanism, *in_, frames, k, jacobians, equalities_);
  } else {
    equalities_.push_back(coupling(layout_->tree, mechanism, *in_, k, tendons_, jacobians));
  }
  S square{};
  for (size_t row = first; row < equalities_.size(); ++row)
    square = square + equalities_[row].length * equalities_[row].length;
  const S rate = mending_rate(sqrt(square), in_->dt());
  for (int row = first; row < equality_rows(); ++row) equality_rows_.push_back({k, row - first, rate});
}

template <class S>
void JointTerms<S>::forces(const S* expected_velocity, S* impulse, S* resistance) const {
  const Topology& tree = layout_->tree;
  const Inputs<S>& in = *in_;
  const S& dt = in.dt();
  for (int dof = 0; dof < tree.nv; ++dof)
    impulse[dof] = 0.0, resistance[dof] = layout_->options.is_quasistatic ? S(0.0) : S(dt * in[kDofDamping][dof]);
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
  for (const Drive<S>& drive : drives) {
    if (drive.is_row()) continue;
    const S wanted =
        drive.is_plain ? drive.force : S(drive.force - drive.give * jacobians.speed(drive.along, expected_velocity));
    const S force = clipped(wanted, drive.range);
    jacobians.spread(drive.along, dt * force, impulse);
    if (!drive.is_plain || value(force) != value(wanted)) continue;
    const int dof = jacobians.dofs[drive.along.first];
    const S& gear = jacobians.slopes[drive.along.first];
    resistance[dof] = resistance[dof] + dt * drive.give * gear * gear;
  }
}

template <class S>
JointRow<S> JointTerms<S>::row(RowSource source, bool is_wedged) {
  const S& dt = in_->dt();
  const int k = source.index, nv = layout_->tree.nv;
  if (source.kind == RowSource::kServo) {
    const Drive<S>& drive = drives[k];
    const auto bound = [&](const S& force) { return std::isfinite(value(force)) ? S(dt * force) : S(value(force)); };
    return {drive.along, -drive.force / drive.give, 1.0 / (dt * drive.give), bound(drive.range[0]),
            bound(drive.range[1])};
  }
  if (source.kind == RowSource::kDryFriction) {
    const S most = dt * (k < nv ? (*in_)[kDofFrictionloss][k] : (*in_)[kTendonFrictionloss][k - nv]);
    return {k < nv ? jacobians.single(k, 1.0) : tendons_[k - nv], 0.0, 0.0, -most, most};
  }
  return source.kind == RowSource::kEquality ? equality_row(k, is_wedged) : limit_row(source, is_wedged);
}

template <class S>
JointRow<S> JointTerms<S>::equality_row(int index, bool is_wedged) const {
  const auto& [k, place, rate] = equality_rows_[index];
  const Equality& equality = layout_->mechanism.equalities[k];
  const Coordinate<S>& along = equalities_[index];
  const int peers = equality.kind <= Equality::kWeld && place % 3 == 0 ? 3 : 1;
  if (!is_wedged && !equality.is_spring) return {along, rate * along.length, 0.0, -kUnbounded, kUnbounded, peers};
  const double* spring = layout_->mechanism.equality_springs.data + 4 * k + 2 * (place / 3);
  const S give = give_of(spring[0], spring[1]);
  return {along, spring[0] * along.length / give, 1.0 / (in_->dt() * give), -kUnbounded, kUnbounded, peers};
}

template <class S>
JointRow<S> JointTerms<S>::limit_row(RowSource source, bool is_wedged) {
  const Topology& tree = layout_->tree;
  const Inputs<S>& in = *in_;
  const int k = source.index, tendon = k - tree.jnt_type.size, end = source.kind == RowSource::kUpperLimit;
  const double sign = end ? -1 : 1;
  Coordinate<S> along;
  if (tendon >= 0) {
    jacobians.add_scaled(sign, tendons_[tendon]), along = jacobians.finish(tendons_[tendon].length);
  } else if (tree.jnt_type[k] == kBall) {
    const Vec3<S> turn = logarithm(quaternion_at(in[kQpos] + tree.jnt_qpos[k]));
    const S angle = norm(turn);
    for (int i = 0; i < 3; ++i) jacobians.add(tree.jnt_dof[k] + i, value(angle) > 0 ? S(-turn[i] / angle) : S(0.0));
    along = jacobians.finish(angle);
  } else {
    along = jacobians.single(tree.jnt_dof[k], sign, in[kQpos][tree.jnt_qpos[k]]);
  }
  const S& limit = tendon >= 0 ? in[kTendonRange][2 * tendon + end] : in[kJntRange][2 * k + end];
  const S margin = tendon >= 0 ? in[kTendonMargin][tendon] : in[kJntMargin] ? in[kJntMargin][k] : S(0.0);
  const S gap = sign * (along.length - limit) - margin;
  return {along, is_wedged ? S(0.0) : gap_speed(gap, in.dt(), layout_->options.max_push_out), 0.0, 0.0, kUnbounded};
}

}  // namespace robodiff::physics
