// One step as a nonsmooth equation in its velocity v and its impulses p:
//
//   inertia v = impulse + J' p,    p = P(p - rho (J v + offset + softness p)),
//
// where P is the projection of friction_cone.hpp, for each row and each cone.
#pragma once

#include "rigid/dynamics.hpp"

namespace robodiff::physics {

// A limit, dry friction, an equality, a servo, or an edge of a friction pyramid.
struct Row {
  int first, count;  // its entries in `dofs` and `coefficients`
  double offset, softness, lower, upper;
  bool is_contact = false;
  int peers = 1;  // how many rows, from this one on, are the entries of one vector
};

// A contact under Coulomb's law, along its two tangents and then its normal. A follower is its friction against
// twisting or rolling: a disc, whose radius follows the normal impulse of the cone that leads. Its third entry is idle.
struct Cone {
  int first, count;  // its entries in `cone_dofs` and `columns`
  double offset, friction;
  int leader = -1;  // it comes just before its followers
};

struct Equation {
  Integers dofs_of(const Row& row) const { return {dofs.data() + row.first, row.count}; }
  Integers dofs_of(const Cone& cone) const { return {cone_dofs.data() + cone.first, cone.count}; }

  // The impulses are those of the rows, and then three for each cone.
  int slot_of_cone(int cone) const { return rows.size() + 3 * cone; }
  int slots() const { return slot_of_cone(cones.size()); }

  void clear_constraints() {
    rows.clear(), dofs.clear(), coefficients.clear();
    cones.clear(), cone_dofs.clear(), columns.clear();
  }

  JointMatrix inertia;
  std::vector<double> impulse;
  std::vector<Row> rows;
  std::vector<Cone> cones;
  std::vector<int> dofs, cone_dofs;  // rising within each constraint
  std::vector<double> coefficients;
  std::vector<Vec> columns;
};

}  // namespace robodiff::physics
