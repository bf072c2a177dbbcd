// Moves impulses between an assembly's constraints, a solver and the warm start.
#include "contact/assembly.hpp"

namespace robodiff::physics {
namespace {

// Drives, dofs, equalities, limits and pairs in one rising order.
int owner_of(const RowSource& source) {
  return (source.kind == RowSource::kUpperLimit ? RowSource::kLowerLimit : source.kind) << 28 | source.index;
}

int feature_of(const Contact& contact, int entry) {
  return ((contact.corner.hash() + 7919u * (contact.part + 1)) & 0xffffff) | (entry % 128) << 24;
}

}  // namespace

double* Assembly::edge_impulses_of(Contact& contact) {
  if (contact.first_edge < 0) {
    contact.first_edge = edge_impulses_.size();
    edge_impulses_.resize(edge_impulses_.size() + edges(contact));
  }
  return &edge_impulses_[contact.first_edge];
}

void Assembly::put_impulses(const Equation& from, Iterate& point) {
  for (const JointConstraint& joint : joints)
    if (joint.is_constraint) point.impulses[joint.slot] = joint.impulse;
  for (Contact& contact : detector.contacts) {
    if (!contact.is_constraint) continue;
    if (!layout->options.coulomb) {
      std::copy_n(edge_impulses_of(contact), edges(contact), &point.impulses[contact.slot]);
      continue;
    }
    const Mat frame = vanishes(contact.impulse) ? Mat{} : contact.point.frame();
    for (int cone = 0; cone < cone_count(layout->geoms.dim(contact.pair)); ++cone) {
      const Vec impulse = cone ? spin_part(cone, frame * contact.angular_impulse) : frame * contact.impulse;
      for (int k = 0; k < 3; ++k) point.impulses[from.slot_of_cone(contact.slot + cone) + k] = impulse[k];
    }
  }
}

void Assembly::take_impulses(const Equation& from, const Iterate& point) {
  for (JointConstraint& joint : joints)
    if (joint.is_constraint) joint.impulse = point.impulses[joint.slot];
  for (Contact& contact : detector.contacts) {
    if (!contact.is_constraint) continue;
    Wrench sum;
    if (layout->options.coulomb) {
      const double* own = &point.impulses[from.slot_of_cone(contact.slot)];
      sum.linear = vector_at(own);
      for (int cone = 1; cone < cone_count(layout->geoms.dim(contact.pair)); ++cone)
        sum.angular += from_spin_part(cone, vector_at(own + 3 * cone));
    } else {
      const Vec friction = friction_of(layout->geoms, in, contact.pair), slip = expected_slip(contact);
      const double* on_edges = &point.impulses[contact.slot];
      std::copy_n(on_edges, edges(contact), edge_impulses_of(contact));
      for (int edge = 0; edge < edges(contact); ++edge)
        if (on_edges[edge] > 0)
          sum.add_scaled(on_edges[edge], pyramid_edge(friction, slip, edge, layout->options.directions));
    }
    const Mat frame = sum.linear.z > 0 ? contact.point.frame() : Mat{};
    contact.impulse = frame.transposed_times(sum.linear), contact.angular_impulse = frame.transposed_times(sum.angular);
  }
}

// A contact's entries are its impulse and its angular impulse, or else those along its pyramid's edges.
int Assembly::remembered_entries(const Contact& contact) const {
  return layout->options.coulomb ? 1 + (layout->geoms.dim(contact.pair) > 3) : edges(contact);
}

void Assembly::recall(WarmStart& memory) {
  memory.rewind();
  for (JointConstraint& joint : joints)
    if (const auto found = memory.find(owner_of(joint.source), joint.source.kind))
      joint.impulse = found->x, joint.is_constraint = true;
  for (Contact& contact : detector.contacts) {
    for (int entry = 0; entry < remembered_entries(contact); ++entry) {
      const auto found = memory.find(owner_of({RowSource::kContact, contact.pair}), feature_of(contact, entry));
      if (!found) continue;
      contact.is_constraint = true;
      if (layout->options.coulomb) {
        (entry ? contact.angular_impulse : contact.impulse) = *found;
      } else {
        edge_impulses_of(contact)[entry] = found->x;
      }
    }
  }
}

void Assembly::remember(WarmStart& memory) const {
  memory.clear();
  for (const JointConstraint& joint : joints) {
    constexpr double kNearlySaturated = 0.99;
    const double middle = (joint.row.lower + joint.row.upper) / 2;
    const bool is_plain_servo = joint.source.kind == RowSource::kServo && terms.drives[joint.source.index].is_plain;
    if (is_plain_servo && abs(joint.impulse - middle) < kNearlySaturated * (joint.row.upper - middle)) continue;
    if (joint.impulse != 0) memory.add(owner_of(joint.source), joint.source.kind, {joint.impulse, 0, 0});
  }
  for (const Contact& contact : detector.contacts) {
    for (int entry = 0; entry < remembered_entries(contact) && !vanishes(contact.impulse); ++entry) {
      const Vec impulse = !layout->options.coulomb ? Vec{edge_impulse(contact, entry), 0, 0}
                          : entry                  ? contact.angular_impulse
                                                   : contact.impulse;
      if (!vanishes(impulse))
        memory.add(owner_of({RowSource::kContact, contact.pair}), feature_of(contact, entry), impulse);
    }
  }
}

}  // namespace robodiff::physics
