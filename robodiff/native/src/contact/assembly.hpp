// Builds a step's equation from the state, and from those limits and contacts that may take part.
#pragma once

#include "contact/detector.hpp"
#include "contact/friction.hpp"
#include "contact/joint_terms.hpp"
#include "contact/solver.hpp"
#include "contact/warm_start.hpp"

namespace robodiff::physics {

// A servo, dry friction, an equality or a limit. Until a servo is a constraint, it is part of the inertia and the
// impulse.
struct JointConstraint {
  RowSource source;
  JointRow<double> row;
  bool is_constraint, is_wedged = false;
  int slot = -1;
  double impulse = 0;
};

class Assembly {
 public:
  void bind(const Layout& layout);

  // The kinematics, the equation without contacts and limits, and the geoms' places. SOLVED if all is well.
  StepStatus begin(const Inputs<double>& in, double precision);

  // Takes in the limits and contacts that the expected velocity would close, or nearly.
  void take_in_expected();

  // Takes in every one that this velocity would close. True if there was any.
  bool take_in(const std::vector<double>& velocity);

  // Writes the equation's rows and cones. With `completes_impacts`, the contacts marked as impacts end them.
  void write_constraints(Equation& equation, bool completes_impacts = false);

  // Between the constraints' own impulses and a solver's, in impulses.cpp.
  void put_impulses(const Equation& equation, Iterate& point);
  void take_impulses(const Equation& equation, const Iterate& point);
  void recall(WarmStart& memory);
  void remember(WarmStart& memory) const;

  // Where a contact's impulse acts on each body, in the world's frame.
  std::pair<Vec, Vec> points_of(const Contact& contact) const {
    return {frames.bodies[contact.body_a].origin + contact.point.arm_a,
            frames.bodies[contact.body_b].origin + contact.point.arm_b};
  }

  // The last impulse along an edge of a constraint's pyramid.
  double edge_impulse(const Contact& contact, int edge) const { return edge_impulses_[contact.first_edge + edge]; }

  int edges(const Contact& contact) const { return edge_count(layout->options, layout->geoms.dim(contact.pair)); }

  // Pyramids are turned by it, and bounces found.
  bool needs_free_motion() const {
    return !layout->options.is_quasistatic && (!layout->options.coulomb || in[kPairRestitution]);
  }

  // The slip that a contact's pyramid is turned to, in its frame.
  Vec expected_slip(const Contact& contact) const;

  const Layout* layout;
  Inputs<double> in;
  Frames frames;
  Dynamics dynamics;
  JointTerms<double> terms;
  Equation equation;
  FreeMotion free_motion;
  Detector detector;
  std::vector<JointConstraint> joints;
  std::vector<double> expected_velocity, free_velocity;
  std::vector<Twist> expected_twists;

 private:
  void write_balance();
  void write_joint_rows(Equation& to);
  void list_joint_constraints();
  bool take_in(const std::vector<double>& velocity, const std::vector<Twist>& twists, double margin);
  template <class Visit>
  void for_columns(const Contact& contact, const Visit& visit) const;
  void write_cones(Contact& contact, double offset, Equation& to) const;
  void write_pyramid(Contact& contact, double offset, Equation& to) const;
  Offsets<double> offsets_of(const Contact& contact) const {
    return contact_offsets(*layout, in, contact.pair, contact.point, expected_twists, free_twists_);
  }
  double* edge_impulses_of(Contact& contact);
  int remembered_entries(const Contact& contact) const;

  std::vector<Wrench> wrenches_;
  std::vector<Twist> twists_, free_twists_;
  std::vector<double> bias_, resistance_, bare_diagonal_, bare_impulse_, edge_impulses_;
  std::vector<int> dofs_;
  std::vector<Twist> columns_;
};

}  // namespace robodiff::physics
