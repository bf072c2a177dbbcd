#include "contact/linearization.hpp"

#include "rigid/gyroscopic.hpp"

namespace robodiff::physics {

void Linearization::bind(const Inputs<double>& in, const std::array<int, kFields>& sizes, FieldSet varying) {
  input_nodes_ = 1;
  for (int field = 0; field < kFields; ++field) {
    const bool varies = (varying >> field & 1) || field == kQpos || field == kQvel;
    first_nodes_[field] = varies ? input_nodes_ : 0;
    fields_[field].resize(sizes[field]);
    for (int k = 0; k < sizes[field]; ++k)
      fields_[field][k] = {field < kQpos ? in[field][k] : 0, varies ? input_nodes_++ : 0};
    in_[field] = sizes[field] ? fields_[field].data() : nullptr;
  }
}

void Linearization::record(Engine& engine) {
  engine_ = &engine, stage_count_ = 0, condensed_nodes_.clear();
  Assembly& assembly = engine.assembly;
  const Topology& tree = engine.layout.tree;
  const Options& options = engine.layout.options;
  Tape::current() = &tape_;
  tape_.rewind(input_nodes_);
  qpos.assign(tree.nq, 0.0), qvel.assign(tree.nv + tree.na, 0.0), forces.clear();
  if (!engine.has_solution()) return;
  for (int field = kQpos; field < kFields; ++field)
    for (size_t k = 0; k < fields_[field].size(); ++k) fields_[field][k].value = assembly.in[field][k];

  const double kappa = *assembly.in[kKappa];
  if (kappa > 0 && !options.smooth_motion && !engine.relax(kappa)) {
    // There is no smoothed solution where bodies are wedged. The exact derivative is the next best.
    const Inputs<double> in = assembly.in;
    engine.step(in);
  }
  engine.solver.linearize();
  if (engine.has_impact) engine.impact_solver.linearize();
  frames_.update(tree, in_, assembly.frames);
  rest_.resize(tree.nv);
  expected_twists_.reset(frames_, options.is_quasistatic ? rest_.data() : in_[kQvel]);
  terms_.update(engine.layout, in_, frames_);
  record_contacts();
  if (assembly.needs_free_motion() && !contacts_.empty()) record_free_motion();

  record_equation(engine.solver, false);
  // The smoothed solution lends only its derivative.
  travel_.resize(tree.nv);
  for (int dof = 0; dof < tree.nv; ++dof)
    travel_[dof] = {engine.travel_velocity[dof], stages_[stage_count_ - 1].unknowns[dof].node};
  if (engine.has_impact) record_equation(engine.impact_solver, true);
  std::copy_n(stages_[stage_count_ - 1].unknowns.begin(), tree.nv, qvel.begin());
  integrate(tree, in_, travel_.data(), qpos.data());
  next_activations(tree, engine.layout.mechanism, in_, qvel.data() + tree.nv);
  record_forces(stages_[stage_count_ - 1]);
}

void Linearization::record_contacts() {
  const Detector& detector = engine_->assembly.detector;
  const Geoms& geoms = engine_->layout.geoms;
  contacts_.clear();
  places_.assign(detector.contacts.size(), -1);
  std::optional<Encounter<Var>> pair;
  Vec3<Var> normal, smoothed, shift;
  Mat3<Var> frame;
  std::pair last{-1, -1};
  for (size_t index = 0; index < detector.contacts.size(); ++index) {
    const Contact& contact = detector.contacts[index];
    if (!engine_->is_loaded(contact) && !contact.is_listed) continue;
    const bool is_new = std::exchange(last, {contact.pair, contact.part}) != std::pair{contact.pair, contact.part};
    if (is_new) {
      const int a = geoms.first(contact.pair), b = geoms.second(contact.pair);
      Convex<Var> first = place_geom(geoms, in_, frames_, a);
      if (contact.part >= 0) first = prism_.of(geoms.terrains[geoms.terrain[a]], first, contact.part);
      pair.emplace(geoms, *frames_.values, contact.pair, first, place_geom(geoms, in_, frames_, b),
                   contact.part >= 0 ? prism_.size : detector.size(a), detector.size(b),
                   pair_margin(in_, contact.pair));
      shift = {};
      if (contact.swept >= 0) {
        const SweptPair& swept = detector.swept[contact.swept];
        normal = normal_of(pair->shapes, swept.start_axis);
        const Vec3<Var> path =
            pair->path(witness_of(pair->shapes, swept.start_corner, normal), normal, expected_twists_, in_.dt());
        shift = advance(*pair, swept, contact.axis, path);
      }
      normal = normal_of(pair->shapes, contact.axis);
    }
    const Witness<Var> witness = witness_of(pair->shapes, contact.corner, normal);
    if (is_new && contact.smoothed >= 0)
      smoothed = smoothed_normal(pair->shapes, normal, witness.on_a, detector.smoothed[contact.smoothed]);
    ContactPoint<Var> point(*pair, witness, normal, shift);
    if (contact.smoothed >= 0) point.turn_to(smoothed, pair->shapes, witness, shift);
    if (is_new) frame = point.frame();
    places_[index] = contacts_.size();
    contacts_.push_back({point, frame, friction_of(geoms, in_, contact.pair), {}});
  }
}

Linearization::Stage& Linearization::begin_stage(const Solver* solver, const std::vector<double>& velocity, int slots) {
  Stage& stage = stages_[stage_count_++];
  stage.solver = solver;
  stage.sides.assign(velocity.size() + slots, 0.0);
  velocity_.assign(velocity.begin(), velocity.end());
  wrenches_.assign(engine_->layout.tree.nbody, {});
  return stage;
}

void Linearization::end_stage(Stage& stage, const std::vector<double>& velocity, const std::vector<double>& impulses) {
  stage.edges = tape_.size();
  stage.unknowns.clear();
  for (const auto* values : {&velocity, &impulses})
    for (const double x : *values) stage.unknowns.push_back({x, tape_.new_input()});
}

// Adds  impulse - inertia v  to r, with the contacts' share from `wrenches_`. See Assembly::write_balance.
void Linearization::record_balance(Stage& stage) {
  const Layout& layout = engine_->layout;
  const Topology& tree = layout.tree;
  const Var& dt = in_.dt();
  for (auto* vector : {&acceleration_, &impulse_, &resistance_, &inertial_, &weights_}) vector->resize(tree.nv);
  terms_.forces(layout.options.is_quasistatic ? rest_.data() : in_[kQvel], impulse_.data(), resistance_.data());
  subtract_body_forces(tree, layout.mechanism, in_, frames_, expected_twists_, wrenches_);
  const Vec3<Var> gravity = vector_at(in_[kGravity]);
  const Dynamics& values = engine_->assembly.dynamics;
  if (layout.options.is_quasistatic) {
    dynamics_(in_, frames_, values, rest_.data(), rest_.data(), gravity, wrenches_, weights_.data());
    for (int dof = 0; dof < tree.nv; ++dof)
      acceleration_[dof] = (tree.dof_has_servo[dof] ? 0 : layout.options.regularization) * velocity_[dof] / dt;
    wrenches_.assign(tree.nbody, {});
    dynamics_(in_, frames_, values, rest_.data(), acceleration_.data(), {}, wrenches_, inertial_.data());
    for (int dof = 0; dof < tree.nv; ++dof)
      inertial_[dof] = weights_[dof] + (tree.dof_has_servo[dof] ? 0 : 1) * inertial_[dof];
  } else {
    for (int dof = 0; dof < tree.nv; ++dof) acceleration_[dof] = (velocity_[dof] - in_[kQvel][dof]) / dt;
    dynamics_(in_, frames_, values, in_[kQvel], acceleration_.data(), gravity, wrenches_, inertial_.data());
    const auto spin_of = [&](int body) { return dynamics_.spin(*frames_.values, body); };
    add_gyroscopic_correction(tree, in_, spin_of, impulse_.data());
  }
  for (int dof = 0; dof < tree.nv; ++dof)
    stage.sides[dof] = stage.sides[dof] + impulse_[dof] - resistance_[dof] * velocity_[dof] - dt * inertial_[dof];
}

void Linearization::record_unsaturated(Stage& stage, const RowSource& servo) {
  const Drive<Var>& drive = terms_.drives[servo.index];
  const Var speed = terms_.jacobians.speed(drive.along, velocity_.data());
  terms_.jacobians.spread(drive.along, in_.dt() * (drive.force - drive.give * speed), stage.sides.data());
}

void Linearization::record_free_motion() {
  const Assembly& assembly = engine_->assembly;
  Stage& stage = begin_stage(nullptr, assembly.free_velocity, 0);
  for (const JointConstraint& joint : assembly.joints)
    if (joint.source.kind == RowSource::kServo && terms_.drives[joint.source.index].is_plain)
      record_unsaturated(stage, joint.source);
  record_balance(stage);
  end_stage(stage, assembly.free_velocity, {});
  free_twists_.reset(frames_, stage.unknowns.data());
  for (size_t index = 0; index < places_.size() && !engine_->layout.options.coulomb; ++index) {
    if (places_[index] < 0) continue;
    const Contact& contact = assembly.detector.contacts[index];
    RecordedContact& own = contacts_[places_[index]];
    own.slip = own.frame * own.point.velocity(free_twists_[contact.body_a], free_twists_[contact.body_b]);
  }
}

// Only the derivatives of the right sides matter, so each projection is replaced by its slopes.
void Linearization::record_equation(const Solver& solver, bool completes_impacts) {
  const Assembly& assembly = engine_->assembly;
  const Layout& layout = engine_->layout;
  const Options& options = layout.options;
  const std::vector<double>& impulses = solver.root.impulses;
  Stage& stage = begin_stage(&solver, solver.root.velocity, impulses.size());
  Var *r = stage.sides.data(), *f = r + layout.tree.nv;
  const Var kappa = options.smooth_motion ? *in_[kKappa] : Var();

  for (const JointConstraint& joint : assembly.joints) {
    if (!joint.is_constraint && joint.source.kind == RowSource::kServo) record_unsaturated(stage, joint.source);
    if (!joint.is_constraint) continue;
    const auto& state = solver.system.rows[joint.slot];
    const JointRow<Var> row = terms_.row(joint.source, joint.is_wedged);
    const double impulse = impulses[joint.slot];
    const Var speed = row.offset + row.softness * impulse + terms_.jacobians.speed(row.along, velocity_.data());
    terms_.jacobians.spread(row.along, impulse, r);
    f[joint.slot] = state.rho * (state.law.by_smoothing * kappa - state.law.slope * speed) +
                    state.law.by_lower * row.lower + state.law.by_upper * row.upper;
  }

  twists_.reset(frames_, velocity_.data());
  for (size_t index = 0; index < places_.size(); ++index) {
    const Contact& contact = assembly.detector.contacts[index];
    if (places_[index] < 0 || !contact.is_constraint) continue;
    record_contact(solver, contact, contacts_[places_[index]], completes_impacts && contact.is_impact, kappa, f);
  }
  record_balance(stage);
  end_stage(stage, solver.solution.velocity, solver.solution.impulses);
}

// Sets its right sides in f, and adds its wrench to `wrenches_`.
void Linearization::record_contact(const Solver& solver, const Contact& contact, const RecordedContact& own,
                                   bool completes_impact, const Var& kappa, Var* f) {
  const Assembly& assembly = engine_->assembly;
  const Layout& layout = engine_->layout;
  const std::vector<double>& impulses = solver.root.impulses;
  const int dim = layout.geoms.dim(contact.pair);
  const Spatial<Var>&of_a = twists_[contact.body_a], &of_b = twists_[contact.body_b];
  Spatial<Var> speed{{}, own.frame * own.point.velocity(of_a, of_b)}, impulse;
  if (dim > 3) speed.angular = own.frame * (of_b.angular - of_a.angular);
  if (!contact.is_wedged) {
    const Offsets<Var> offsets = contact_offsets(layout, in_, contact.pair, own.point, expected_twists_, free_twists_);
    speed.linear.z = speed.linear.z + (completes_impact ? offsets.completing : offsets.moving);
  }
  for (int cone = 0; layout.options.coulomb && cone < cone_count(dim); ++cone) {
    const int slot = assembly.equation.slot_of_cone(contact.slot + cone);
    const auto& state = solver.system.cones[contact.slot + cone];
    const Vec3<Var> part = cone ? spin_part(cone, speed.angular) : speed.linear;
    for (int k = 0; k < 3; ++k)
      f[slot + k] = state.rho * (state.law.by_smoothing[k] * kappa - dot(constant<Var>(state.law.slope[k]), part)) +
                    state.law.by_friction[k] * own.friction[cone];
    const Vec own_impulse = vector_at(&impulses[slot]);
    cone ? impulse.angular += constant<Var>(from_spin_part(cone, own_impulse))
         : impulse.linear = constant<Var>(own_impulse);
  }
  for (int edge = 0; !layout.options.coulomb && edge < assembly.edges(contact); ++edge) {
    const auto& state = solver.system.rows[contact.slot + edge];
    if (state.law.slope == 0) continue;
    const Spatial<Var> along = pyramid_edge(own.friction, own.slip, edge, layout.options.directions);
    f[contact.slot + edge] = state.rho * (state.law.by_smoothing * kappa - state.law.slope * dot(along, speed));
    impulse.add_scaled(impulses[contact.slot + edge], along);
  }

  const Var rate = 1.0 / in_.dt();
  const Vec3<Var> force = rate * own.frame.transposed_times(impulse.linear);
  Spatial<Var>&on_a = wrenches_[contact.body_a], &on_b = wrenches_[contact.body_b];
  on_b = {plus_cross(on_b.angular, force, own.point.arm_b), on_b.linear - force};
  if (layout.tree.body_tree[contact.body_a] >= 0)
    on_a = {plus_cross(on_a.angular, own.point.arm_a, force), on_a.linear + force};
  if (dim == 3) return;
  const Vec3<Var> torque = rate * own.frame.transposed_times(impulse.angular);
  on_a.angular += torque, on_b.angular -= torque;
}

void Linearization::record_forces(const Stage& last) {
  const Assembly& assembly = engine_->assembly;
  const Options& options = engine_->layout.options;
  const Var* impulses = last.unknowns.data() + engine_->layout.tree.nv;
  for (size_t index = 0; index < places_.size(); ++index) {
    const Contact& contact = assembly.detector.contacts[index];
    if (!contact.is_listed) continue;
    const RecordedContact& own = contacts_[places_[index]];
    Vec3<Var> impulse;
    // As for the velocity, a smoothed solution lends only its derivative.
    for (int k = 0; k < 3 && contact.is_constraint && options.coulomb; ++k)
      impulse[k] = {dot(value(own.frame[k]), contact.impulse),
                    impulses[assembly.equation.slot_of_cone(contact.slot) + k].node};
    for (int edge = 0; edge < assembly.edges(contact) && contact.is_constraint && !options.coulomb; ++edge) {
      const Var own_impulse{assembly.edge_impulse(contact, edge), impulses[contact.slot + edge].node};
      impulse =
          plus_scaled(impulse, own_impulse, pyramid_edge(own.friction, own.slip, edge, options.directions).linear);
    }
    const Vec3<Var> position = Var(0.5) * (own.point.arm_a + own.point.arm_b);
    const Vec3<Var> force = Var(1.0 / in_.dt()) * own.frame.transposed_times(impulse);
    forces.push_back({position, own.point.distance, force});
  }
}

}  // namespace robodiff::physics
