#include "contact/assembly.hpp"

#include "rigid/gyroscopic.hpp"

namespace robodiff::physics {
namespace {

int feature_of(const Contact& contact, int edge) { return contact.corner.hash() | (edge % 128) << 24; }

}  // namespace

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
  write_balance();
  list_joint_constraints();
  const bool is_placed = detector.begin(*layout, in, frames, expected_twists, precision);
  bare_diagonal_ = equation.inertia.diagonal, bare_impulse_ = equation.impulse;
  write_joint_rows(equation);

  double sum = 0;
  for (int dof = 0; dof < tree.nv; ++dof)
    sum += equation.impulse[dof] * equation.impulse[dof] + equation.inertia.diagonal[dof];
  if (!is_placed || !std::isfinite(sum)) return StepStatus::kInvalidData;
  if (!(in.dt() > 0) || !free_motion.factor(tree, equation)) return StepStatus::kNonConvex;
  if (!layout->options.coulomb && !layout->options.is_quasistatic) {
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
  dynamics.bias(tree, frames, qvel, vector_at(in[kGravity]), wrenches_, bias_.data());
  joint_forces(*layout, in, impulse.data(), resistance_.data());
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
    joints.push_back({source, joint_row(*layout, in, source), is_constraint});
  };
  for (int k = 0; k < tree.nu; ++k) {
    if (!Drive<double>(*layout, in, k).is_row()) continue;
    add({RowSource::kServo, k}, false);
    const JointRow<double>& row = joints.back().row;
    if (layout->options.is_quasistatic)
      equation.inertia.diagonal[row.dof] += kSaturatedShare * row.coefficients.x * row.coefficients.x / row.softness;
  }
  for (const int dof : tree.dry_dofs) add({RowSource::kDryFriction, dof}, true);
  for (const int joint : tree.limited_joints) {
    for (const auto side : {RowSource::kLowerLimit, RowSource::kUpperLimit}) {
      const bool exists = side == RowSource::kUpperLimit || tree.jnt_type[joint] != kBall;
      if (exists && std::isfinite(in[kJntRange][2 * joint + (side == RowSource::kUpperLimit)]))
        add({side, joint}, false);
    }
  }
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
    double speed = joint.row.offset;
    for (int k = 0; k < joint.row.count; ++k) speed += joint.row.coefficients[k] * velocity[joint.row.dof + k];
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
    // The convex model lifts what slides.
    const double lift = layout->options.coulomb
                            ? 0
                            : pair_friction(layout->geoms, in, contact.pair) * norm(cross(speed, contact.point.normal));
    if (contact.point.distance / in.dt() + opening - lift < margin) changed = contact.is_constraint = true;
  }
  return changed;
}

// The dofs that move one body and not the other. If the pair was swept its two points differ, and the rest count too.
void Assembly::write_columns(const Contact& contact, std::vector<int>& dofs, std::vector<Vec>& columns) const {
  const Integers of_a = layout->tree.body_dofs[contact.body_a], of_b = layout->tree.body_dofs[contact.body_b];
  const Mat frame = contact.point.frame();
  for (const int *a = of_a.begin(), *b = of_b.begin(); a != of_a.end() || b != of_b.end();) {
    const int dof = a == of_a.end() ? *b : b == of_b.end() ? *a : min(*a, *b);
    const bool moves_a = a != of_a.end() && *a == dof, moves_b = b != of_b.end() && *b == dof;
    a += moves_a, b += moves_b;
    if (moves_a && moves_b && contact.swept < 0) continue;
    const Twist& axis = frames.axes[dof];
    dofs.push_back(dof);
    columns.push_back(
        frame * ((moves_b ? axis.at(contact.point.arm_b) : Vec{}) - (moves_a ? axis.at(contact.point.arm_a) : Vec{})));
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
    const JointRow<double>& row = joint.row;
    if (!joint.is_constraint && joint.source.kind == RowSource::kServo) {
      const double rate = row.coefficients.x / row.softness;
      to.inertia.diagonal[row.dof] += rate * row.coefficients.x, to.impulse[row.dof] -= rate * row.offset;
    }
    if (!joint.is_constraint) continue;
    joint.slot = to.rows.size();
    to.rows.push_back(
        {int(to.dofs.size()), row.count, joint.is_wedged ? 0 : row.offset, row.softness, row.lower, row.upper});
    for (int k = 0; k < row.count; ++k) to.dofs.push_back(row.dof + k), to.coefficients.push_back(row.coefficients[k]);
  }
}

void Assembly::write_constraints(Equation& to, bool completes_impacts) {
  const Options& options = layout->options;
  write_joint_rows(to);
  for (Contact& contact : detector.contacts) {
    if (!contact.is_constraint) continue;
    const bool has_gap = !contact.is_wedged && !(completes_impacts && contact.is_impact);
    const double offset = has_gap ? gap_speed(contact.point.distance, in.dt(), options.max_push_out) : 0;
    const double friction = pair_friction(layout->geoms, in, contact.pair);
    if (options.coulomb) {
      const int first = to.cone_dofs.size();
      write_columns(contact, to.cone_dofs, to.columns);
      contact.slot = to.cones.size();
      to.cones.push_back({first, int(to.cone_dofs.size()) - first, offset, friction});
      continue;
    }
    dofs_.clear(), columns_.clear();
    write_columns(contact, dofs_, columns_);
    contact.slot = to.rows.size();
    const Vec slip = expected_slip(contact);
    for (int edge = 0; edge < options.directions; ++edge) {
      const Vec along = pyramid_edge(friction, slip, edge, options.directions);
      to.rows.push_back({int(to.dofs.size()), int(dofs_.size()), offset, 0, 0, kUnbounded, true});
      to.dofs.insert(to.dofs.end(), dofs_.begin(), dofs_.end());
      for (const Vec& column : columns_) to.coefficients.push_back(dot(along, column));
    }
  }
}

double* Assembly::edge_impulses_of(Contact& contact) {
  if (contact.first_edge < 0) {
    contact.first_edge = edge_impulses_.size();
    edge_impulses_.resize(edge_impulses_.size() + layout->options.directions);
  }
  return &edge_impulses_[contact.first_edge];
}

void Assembly::put_impulses(const Equation& from, Iterate& point) {
  for (const JointConstraint& joint : joints)
    if (joint.is_constraint) point.impulses[joint.slot] = joint.impulse;
  for (Contact& contact : detector.contacts) {
    if (!contact.is_constraint) continue;
    if (layout->options.coulomb) {
      const Vec impulse = vanishes(contact.impulse) ? Vec{} : contact.point.frame() * contact.impulse;
      for (int k = 0; k < 3; ++k) point.impulses[from.slot_of_cone(contact.slot) + k] = impulse[k];
    } else {
      std::copy_n(edge_impulses_of(contact), layout->options.directions, &point.impulses[contact.slot]);
    }
  }
}

void Assembly::take_impulses(const Equation& from, const Iterate& point) {
  const int count = layout->options.directions;
  for (JointConstraint& joint : joints)
    if (joint.is_constraint) joint.impulse = point.impulses[joint.slot];
  for (Contact& contact : detector.contacts) {
    if (!contact.is_constraint) continue;
    Vec impulse;
    if (layout->options.coulomb) {
      impulse = vector_at(&point.impulses[from.slot_of_cone(contact.slot)]);
    } else {
      const double friction = pair_friction(layout->geoms, in, contact.pair), *pushes = &point.impulses[contact.slot];
      const Vec slip = expected_slip(contact);
      std::copy_n(pushes, count, edge_impulses_of(contact));
      for (int edge = 0; edge < count; ++edge)
        if (pushes[edge] > 0) impulse += pushes[edge] * pyramid_edge(friction, slip, edge, count);
    }
    contact.impulse = impulse.z > 0 ? contact.point.frame().transposed_times(impulse) : Vec{};
  }
}

// Actuators, dofs, joints and pairs in one rising order.
int Assembly::owner_of(const RowSource& source) const {
  const Topology& tree = layout->tree;
  const int before[] = {0, tree.nu, tree.nu + tree.nv, tree.nu + tree.nv, tree.nu + 2 * tree.nv};
  return before[source.kind] + source.index;
}

void Assembly::recall(WarmStart& memory) {
  memory.rewind();
  for (JointConstraint& joint : joints)
    if (const auto found = memory.find(owner_of(joint.source), joint.source.kind))
      joint.impulse = found->x, joint.is_constraint = true;
  for (Contact& contact : detector.contacts) {
    const int owner = owner_of({RowSource::kContact, contact.pair});
    for (int edge = 0; edge < edges(); ++edge) {
      const auto found = memory.find(owner, feature_of(contact, edge));
      if (!found) continue;
      contact.is_constraint = true;
      layout->options.coulomb ? void(contact.impulse = *found) : void(edge_impulses_of(contact)[edge] = found->x);
    }
  }
}

void Assembly::remember(WarmStart& memory) const {
  memory.clear();
  for (const JointConstraint& joint : joints) {
    constexpr double kNearlySaturated = 0.99;
    const double middle = (joint.row.lower + joint.row.upper) / 2;
    if (joint.source.kind == RowSource::kServo &&
        abs(joint.impulse - middle) < kNearlySaturated * (joint.row.upper - middle))
      continue;
    if (joint.impulse != 0) memory.add(owner_of(joint.source), joint.source.kind, {joint.impulse, 0, 0});
  }
  for (const Contact& contact : detector.contacts) {
    for (int edge = 0; edge < edges() && !vanishes(contact.impulse); ++edge) {
      const Vec impulse = layout->options.coulomb ? contact.impulse : Vec{edge_impulse(contact, edge), 0, 0};
      if (!vanishes(impulse))
        memory.add(owner_of({RowSource::kContact, contact.pair}), feature_of(contact, edge), impulse);
    }
  }
}

}  // namespace robodiff::physics
