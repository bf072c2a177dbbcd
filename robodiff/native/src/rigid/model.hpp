// A model as the kernels read it. Names and indices are those of rigid.Structure and rigid.Model.
#pragma once

#include <array>

#include "linalg/span.hpp"

namespace robodiff::physics {

enum JointType : int { kFree, kBall, kSlide, kHinge };

// What is joined to what. contact/layout.py packs these in this order.
struct Topology {
  Topology() = default;
  explicit Topology(Unpacker& from) {
    const Integers sizes = from.array();
    nq = sizes[0], nv = sizes[1], nu = sizes[2], nbody = sizes[3], ntree = sizes[4];
    for (Integers* array :
         {&body_parent, &body_tree, &tree_root, &jnt_type, &jnt_body, &jnt_qpos, &jnt_dof, &limited_joints, &dof_tree,
          &dry_dofs, &dof_has_servo, &actuator_dof, &actuator_qpos, &is_servo})
      *array = from.array();
    for (Lists* lists : {&body_joints, &body_dofs, &body_welded, &dof_ancestors}) *lists = from.lists();
  }

  bool is_root(int body) const { return body_tree[body] >= 0 && tree_root[body_tree[body]] == body; }

  int nq = 0, nv = 0, nu = 0, nbody = 0, ntree = 0;
  Integers body_parent, body_tree;  // a tree is a moving child of the world with its descendants; -1 for a fixed body
  Integers tree_root;
  Integers jnt_type, jnt_body, jnt_qpos, jnt_dof, limited_joints;
  Integers dof_tree, dry_dofs, dof_has_servo;
  Integers actuator_dof, actuator_qpos, is_servo;
  Lists body_joints;
  Lists body_dofs;      // all that move the body, from the root down
  Lists body_welded;    // the descendants that no joint parts from it
  Lists dof_ancestors;  // from the root down, without the dof itself
};

// The leaves of a rigid.Model in their order, and then the other arguments of a step.
enum Field : int {
  kGravity,
  kQpos0,
  kQposSpring,
  kBodyPos,
  kBodyQuat,
  kBodyMass,
  kBodyIpos,
  kBodyInertia,
  kJntPos,
  kJntAxis,
  kJntRange,
  kJntStiffness,
  kDofDamping,
  kDofArmature,
  kDofFrictionloss,
  kGeomPos,
  kGeomQuat,
  kGeomSize,
  kGeomFriction,
  kPairOwnFriction,
  kActuatorGain,
  kActuatorKp,
  kActuatorKv,
  kActuatorGear,
  kActuatorCtrlrange,
  kActuatorForcerange,
  kDt,
  kKappa,
  kQpos,
  kQvel,
  kControl,
  kFields
};

using FieldSet = uint64_t;  // a bit for each
static_assert(kFields <= 64);

// Everything that a step is a differentiable function of.
template <class S>
struct Inputs : std::array<const S*, kFields> {
  const S& dt() const { return *(*this)[kDt]; }
};

}  // namespace robodiff::physics
