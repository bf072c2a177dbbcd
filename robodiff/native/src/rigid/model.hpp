// A model as the kernels read it. Names and indices are those of rigid.Structure and rigid.Model.
#pragma once

#include <array>

#include "linalg/span.hpp"

namespace robodiff::physics {

enum JointType : int { kFree, kBall, kSlide, kHinge };

// What a step is given besides its controls. Those are followed by seven numbers for each mocap body whose pose is
// given, and by a force and a torque for each body that is pushed.
struct Outside {
  Outside() = default;
  explicit Outside(Unpacker& from)
      : first_wrench(from.array()[0]), pushed(from.array()), body_pose(from.array()), body_is_driven(from.array()) {}

  bool is_driven(int body) const { return body_is_driven.size && body_is_driven[body]; }

  int first_wrench = 0;
  Integers pushed;
  // These are empty unless some pose is given. The first is each body's place among the controls, or -1. The second
  // includes the bodies that are welded to those.
  Integers body_pose, body_is_driven;
};

// What is joined to what. contact/layout.py packs these in this order.
struct Topology {
  Topology() = default;
  explicit Topology(Unpacker& from) : outside(from) {
    const Integers sizes = from.array();
    nq = sizes[0], nv = sizes[1], nu = sizes[2], nbody = sizes[3], ntree = sizes[4], na = sizes[5];
    for (Integers* array : {&body_parent, &body_tree, &tree_root, &jnt_type, &jnt_body, &jnt_qpos, &jnt_dof,
                            &limited_joints, &dof_tree, &dry_dofs, &dof_has_servo, &dof_joint, &is_servo})
      *array = from.array();
    for (Lists* lists : {&body_joints, &body_dofs, &body_welded, &dof_ancestors}) *lists = from.lists();
  }

  bool is_root(int body) const { return body_tree[body] >= 0 && tree_root[body_tree[body]] == body; }

  Outside outside;
  int nq = 0, nv = 0, nu = 0, nbody = 0, ntree = 0, na = 0;
  Integers body_parent, body_tree;  // a tree is a moving child of the world with its descendants; -1 for a fixed body
  Integers tree_root;
  Integers jnt_type, jnt_body, jnt_qpos, jnt_dof, limited_joints;
  Integers dof_tree, dry_dofs, dof_has_servo;
  Integers dof_joint, is_servo;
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
  // These are null in a model that has no use for them.
  kSitePos,
  kSiteQuat,
  kBodyGravcomp,
  kJntMargin,
  kDensity,
  kViscosity,
  kWind,
  kPairMargin,
  kPairSpinFriction,
  kPairRestitution,
  kActuatorAxis,
  kActuatorBias,
  kActuatorGainSlopes,
  kActuatorTimeconst,
  kActuatorActrange,
  kActuatorTotalrange,
  kTendonRange,
  kTendonMargin,
  kTendonStiffness,
  kTendonDamping,
  kTendonFrictionloss,
  kTendonLengthspring,
  kTendonLength0,
  kWrapPrm,
  kEqData,

  kDt,
  kKappa,
  kQpos,
  kQvel,     // and then the activations
  kControl,  // and then what `Outside` lists
  kFields
};

using FieldSet = uint64_t;  // a bit for each
static_assert(kFields <= 64);

// Everything that a step is a differentiable function of.
template <class S>
struct Inputs : std::array<const S*, kFields> {
  const S& dt() const { return *(*this)[kDt]; }

  // A body's position and quaternion in its parent's frame.
  std::pair<const S*, const S*> mount(const Topology& tree, int body) const {
    if (const Integers given = tree.outside.body_pose; given.size && given[body] >= 0)
      return {(*this)[kControl] + given[body], (*this)[kControl] + given[body] + 3};
    return {(*this)[kBodyPos] + 3 * body, (*this)[kBodyQuat] + 4 * body};
  }
};

}  // namespace robodiff::physics
