#include "contact/assembly.hpp"

#include "rigid/gyroscopic.hpp"

namespace robodiff::physics {

void Assembly::bind(const Layout& given) {
  layout = &given;
  free_motion.set_pattern(given.tree);
  for (auto* vector : {&equation.impulse, &bias_, &resistance_, &expected_velocity}) vector->resize(given.tree.nv);
}

StepStatus Assembly::begin(const Inputs<double>& given, double precision) {
  in = given;
  const Topology& tree = layout->tree;
  for (int dof = 0; dof < tree.nv; ++dof) expected_velocity[dof] = layout->options.is_quasistatic ? 0 : in[kQvel][dof];
  edge_impulses_.clear();
  frames.update(tree, in);
  terms.update(*layout, in, frames);
  write_balance();
  list_joint_constraints();
  const bool is_placed = detector.begin(*layout, in, frames, expected_twists, precision);
  bare_diagonal_ = equation.inertia.diagonal, bare_impulse_ = equation.impulse;
  write_joint_rows(equation);

  double sum = 0;
  for (int dof = 0; dof < tree.nv; ++dof)
    sum += equation.impulse[dof] * equation.impulse[dof] + equation.inertia.diagonal[dof];
  for (const Row& row : equation.rows) sum += row.offset;
  if (!is_placed || !std::isfinite(sum)) return StepStatus::kInvalidData;
  if (!(in.dt() > 0) || !free_motion.factor(tree, equation)) return StepStatus::kNonConvex;
  if (needs_free_motion()) {
    free_velocity = equation.impulse;
    free_motion.lu.solve(free_motion.dofs(), free_velocity.data());
    frames.twists(tree, free_velocity.data(), free_twists_);
  }
  return StepStatus::kSolved;
}

// Dynamic:      (M + resistance) v = M qvel + impulses - dt bias(qvel).
// Quasistatic:  (regularization M_objects + resistance) v = impulses - dt bias(0).
void Assembly::write_balance() {
  const Topology& tree = layout->tree;
  JointMatrix& inertia = equation.inertia;
  std::vector<double>& impulse = equation.impulse;
  const double* qvel = expected_velocity.data();
  dynamics.update(tree, in, frames, inertia);
  wrenches_.assign(tree.nbody, {});
  frames.twists(tree, qvel, expected_twists);
  subtract_body_forces(tree, layout->mechanism, in, frames, expected_twists, wrenches_);
  dynamics.bias(tree, frames, qvel, vector_at(in[kGravity]), wrenches_, bias_.data());
  terms.forces(qvel, impulse.data(), resistance_.data());
  const auto spin_of = [&](int body) {
    return frames.bodies[body].rotation.transposed_times(expected_twists[body].angular);
  };
  if (!layout->options.is_quasistatic) add_gyroscopic_correction(tree, in, spin_of, impulse.data());

  for (int dof = 0; dof < tree.nv; ++dof) {
    double* entry = inertia.lower.data() + tree.dof_ancestors.start[dof];
    double sum = inertia.diagonal[dof] * qvel[dof] - in.dt() * bias_[dof];
    if (layout->options.is_quasistatic) {
      const double share = tree.dof_has_servo[dof] ? 0 : layout->options.regularization;
      for (const int ancestor : tree.dof_ancestors[dof]) *entry++ *= tree.dof_has_servo[ancestor] ? 0 : share;
      inertia.diagonal[dof] *= share;
    } else {
      for (const int ancestor : tree.dof_ancestors[dof])
        sum += *entry * qvel[ancestor], impulse[ancestor] += *entry++ * qvel[dof];
    }
    impulse[dof] += sum, inertia.diagonal[dof] += resistance_[dof];
  }
}

void Assembly::list_joint_constraints() {
  // A quasistatic servo at its force limit leaves its dof with no resistance at all. It keeps this share of its own.
  constexpr double kSaturatedShare = 1e-10;
  const Topology& tree = layout->tree;
  joints.clear();
  const auto add = [&](RowSource source, bool is_constraint) {
    joints.push_back({source, terms.row(source), is_constraint});
  };
  for (int k = 0; k < int(terms.drives.size()); ++k) {
    if (!terms.drives[k].is_row()) continue;
    add({RowSource::kServo, k}, !terms.drives[k].is_plain);
    const JointRow<double>& row = joints.back().row;
    const double gear = terms.jacobians.slopes[row.along.first];
    if (layout->options.is_quasistatic && terms.drives[k].is_plain)
      equation.inertia.diagonal[terms.jacobians.dofs[row.along.first]] += kSaturatedShare * gear * gear / row.softness;
  }
  for (const int dof : tree.dry_dofs) add({RowSource::kDryFriction, dof}, true);
  for (const int tendon : layout->mechanism.dry_tendons) add({RowSource::kDryFriction, tree.nv + tendon}, true);
  for (int k = 0; k < terms.equality_rows(); ++k) add({RowSource::kEquality, k}, true);
  const auto add_limits = [&](int index, const double* range, bool has_lower) {
    if (has_lower && std::isfinite(range[0])) add({RowSource::kLowerLimit, index}, false);
    if (std::isfinite(range[1])) add({RowSource::kUpperLimit, index}, false);
  };
  for (const int joint : tree.limited_joints)
    add_limits(joint, in[kJntRange] + 2 * joint, tree.jnt_type[joint] != kBall);
  for (int k = 0; k < layout->mechanism.tendons; ++k)
    add_limits(tree.jnt_type.size + k, in[kTendonRange] + 2 * k, true);
}

void Assembly::take_in_expected() {
  constexpr double kMargin = 0.1;  // m/s or rad/s. It only decides how often a step is solved again.
  detector.find_within_reach();
  take_in(expected_velocity, expected_twists, kMargin);
}

bool Assembly::take_in(const std::vector<double>& velocity) {
  frames.twists(layout->tree, velocity.data(), twists_);
  if (detector.cover(twists_)) detector.find_within_reach();
  return take_in(velocity, twists_, 0);
}

bool Assembly::take_in(const std::vector<double>& velocity, const std::vector<Twist>& twists, double margin) {
  bool changed = false;
  for (JointConstraint& joint : joints) {
    if (joint.is_constraint) continue;
    double speed = joint.row.offset + terms.jacobians.speed(joint.row.along, velocity.data());
    if (joint.source.kind == RowSource::kServo) {
      // In the same units, how far it is from either limit of its force.
      speed = min(speed + joint.row.softness * joint.row.upper, -speed - joint.row.softness * joint.row.lower);
    }
    if (speed < margin) changed = joint.is_constraint = true;
  }
  for (Contact& contact : detector.contacts) {
    if (contact.is_constraint) continue;
    const Vec speed = contact.point.velocity(twists[contact.body_a], twists[contact.body_b]);
    const double opening = dot(speed, contact.point.normal);
    double lift = 0;
    if (!layout->options.coulomb) {
      // The convex model lifts what slides or spins.
      const Vec friction = friction_of(layout->geoms, in, contact.pair);
      lift = max(friction.x * norm(cross(speed, contact.point.normal)),
                 max(friction.y, friction.z) * norm(twists[contact.body_b].angular - twists[contact.body_a].angular));
    }
    const bool closes = contact.point.distance / in.dt() + opening - lift < margin;
    if (closes || (in[kPairRestitution] && offsets_of(contact).bounces)) changed = contact.is_constraint = true;
  }
  return changed;
}

// Calls visit(dof, the twist of b against a about the contact's point, in its frame) for the dofs that move one body
// and not the other. If the pair was swept its two points differ, and the rest count too.
template <class Visit>
void Assembly::for_columns(const Contact& contact, const Visit& visit) const {
  const Integers of_a = layout->tree.body_dofs[contact.body_a], of_b = layout->tree.body_dofs[contact.body_b];
  const Mat frame = contact.point.frame();
  const bool spins = layout->geoms.dim(contact.pair) > 3;
  for (const int *a = of_a.begin(), *b = of_b.begin(); a != of_a.end() || b != of_b.end();) {
    const int dof = a == of_a.end() ? *b : b == of_b.end() ? *a : min(*a, *b);
    const bool moves_a = a != of_a.end() && *a == dof, moves_b = b != of_b.end() && *b == dof;
    a += moves_a, b += moves_b;
    if (moves_a && moves_b && contact.swept < 0) continue;
    const Twist& axis = frames.axes[dof];
    const Vec velocity =
        (moves_b ? axis.at(contact.point.arm_b) : Vec{}) - (moves_a ? axis.at(contact.point.arm_a) : Vec{});
    visit(dof, Twist{spins ? double(moves_b - moves_a) * (frame * axis.angular) : Vec{}, frame * velocity});
  }
}

Vec Assembly::expected_slip(const Contact& contact) const {
  if (layout->options.is_quasistatic) return {};
  return contact.point.frame() * contact.point.velocity(free_twists_[contact.body_a], free_twists_[contact.body_b]);
}

void Assembly::write_joint_rows(Equation& to) {
  to.clear_constraints();
  to.inertia.diagonal = bare_diagonal_, to.impulse = bare_impulse_;
  for (JointConstraint& joint : joints) {
    if (joint.is_wedged) joint.row = terms.row(joint.source, true);
    const JointRow<double>& row = joint.row;
    const int* dofs = &terms.jacobians.dofs[row.along.first];
    const double* slopes = &terms.jacobians.slopes[row.along.first];
    if (!joint.is_constraint && joint.source.kind == RowSource::kServo) {
      const double rate = *slopes / row.softness;
      to.inertia.diagonal[*dofs] += rate * *slopes, to.impulse[*dofs] -= rate * row.offset;
    }
    if (!joint.is_constraint) continue;
    joint.slot = to.rows.size();
    to.rows.push_back(
        {int(to.dofs.size()), row.along.count, row.offset, row.softness, row.lower, row.upper, false, row.peers});
    for (int k = 0; k < row.along.count; ++k) to.dofs.push_back(dofs[k]), to.coefficients.push_back(slopes[k]);
  }
}

void Assembly::write_constraints(Equation& to, bool completes_impacts) {
  // Of a contact's greatest speed at a dof's unit speed. An overlap that no dof changes faster is part of the model, as
  // for a puck on slides that is sunk into its table.
  constexpr double kImmovable = 1e-6;
  write_joint_rows(to);
  for (Contact& contact : detector.contacts) {
    if (!contact.is_constraint) continue;
    dofs_.clear(), columns_.clear();
    double across = 0, along = 0;
    for_columns(contact, [&](int dof, const Twist& column) {
      dofs_.push_back(dof), columns_.push_back(column);
      across += column.linear.z * column.linear.z, along += dot(column.linear, column.linear);
    });
    const Offsets<double> offsets = offsets_of(contact);
    contact.bounces = offsets.bounces;
    contact.is_wedged |= offsets.moving < 0 && across <= kImmovable * kImmovable * along;
    const double offset = contact.is_wedged                        ? 0
                          : completes_impacts && contact.is_impact ? offsets.completing
                                                                   : offsets.moving;
    layout->options.coulomb ? write_cones(contact, offset, to) : write_pyramid(contact, offset, to);
  }
}

// These two write the columns at hand.
void Assembly::write_cones(Contact& contact, double offset, Equation& to) const {
  const Vec friction = friction_of(layout->geoms, in, contact.pair);
  contact.slot = to.cones.size();
  for (int cone = 0; cone < cone_count(layout->geoms.dim(contact.pair)); ++cone) {
    to.cones.push_back(
        {int(to.cone_dofs.size()), int(dofs_.size()), cone ? 0 : offset, friction[cone], cone ? contact.slot : -1});
    to.cone_dofs.insert(to.cone_dofs.end(), dofs_.begin(), dofs_.end());
    for (const Twist& column : columns_) to.columns.push_back(cone ? spin_part(cone, column.angular) : column.linear);
  }
}

void Assembly::write_pyramid(Contact& contact, double offset, Equation& to) const {
  const Vec friction = friction_of(layout->geoms, in, contact.pair), slip = expected_slip(contact);
  contact.slot = to.rows.size();
  for (int edge = 0; edge < edges(contact); ++edge) {
    const Wrench along = pyramid_edge(friction, slip, edge, layout->options.directions);
    to.rows.push_back({int(to.dofs.size()), int(dofs_.size()), offset, 0, 0, kUnbounded, true});
    to.dofs.insert(to.dofs.end(), dofs_.begin(), dofs_.end());
    for (const Twist& column : columns_) to.coefficients.push_back(dot(along, column));
  }
}

}  // namespace robodiff::physics
