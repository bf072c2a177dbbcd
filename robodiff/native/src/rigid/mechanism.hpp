// What joins a model's parts besides its tree: tendons, actuators and equalities. contact/layout.py packs these in this
// order, and each record has the columns of its namesake in rigid/mechanism.py.
#pragma once

#include "linalg/span.hpp"

namespace robodiff::physics {

// A joint's share of a fixed tendon. `wrap` is the place of its coefficient in wrap_prm.
struct TendonTerm {
  int tendon, joint, wrap;
};

// A spatial tendon's way from one site to the next. The rest are -1 if it has none.
struct TendonLeg {
  int tendon, from, to;
  int pulley;  // the place of its divisor in wrap_prm
  int geom, geom_body, is_cylinder, side_site;
};

struct Actuator {
  enum Transmission { kPlainJoint, kTendon, kJoint, kJointInParent, kSite };
  enum Dynamics { kNone, kIntegrator, kFilter, kExactFilter };

  int transmission, target, reference_site;
  int dynamics, activation, is_early;
  int bears_gravcomp;  // whether its joint's force limit covers the compensation of gravity too
};

struct Equality {
  enum Kind { kConnect, kWeld, kJoint, kTendon };

  int kind, first, second, by_sites, is_spring;
};

struct Mechanism {
  Mechanism() = default;
  explicit Mechanism(Unpacker& from)
      : tendons(from.array()[0]),
        site_body(from.array()),
        dry_tendons(from.array()),
        terms(from.records<TendonTerm>()),
        legs(from.records<TendonLeg>()),
        actuators(from.records<Actuator>()),
        equalities(from.records<Equality>()),
        equality_springs(from.array<double>()),
        principal_axes(from.array<double>()) {}

  int tendons = 0;
  Integers site_body, dry_tendons;
  Span<TendonTerm> terms;  // by tendon
  Span<TendonLeg> legs;    // likewise
  Span<Actuator> actuators;
  Span<Equality> equalities;
  Span<double> equality_springs;  // stiffness and damping of each, along and then about the axes
  Span<double> principal_axes;    // each body's quaternion, if there is a fluid
};

}  // namespace robodiff::physics
