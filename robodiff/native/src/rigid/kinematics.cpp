#include "rigid/kinematics.hpp"

namespace robodiff::physics {

void Frames::update(const Topology& tree, const Inputs<double>& in) {
  bodies.resize(tree.nbody), joints.resize(tree.jnt_type.size), axes.resize(tree.nv);
  bodies[0] = {{}, Mat::diagonal(1), {}, {}};
  for (int body = 1; body < tree.nbody; ++body) place(tree, in, body);
}

void Frames::twists(const Topology& tree, const double* qvel, std::vector<Twist>& result) const {
  result.resize(tree.nbody);
  result[0] = {};
  for (int body = 1; body < tree.nbody; ++body) {
    Twist twist = result[tree.body_parent[body]];
    for (int k = tree.body_dofs[tree.body_parent[body]].size; k < tree.body_dofs[body].size; ++k)
      twist.add_scaled(qvel[tree.body_dofs[body][k]], axes[tree.body_dofs[body][k]]);
    result[body] = twist;
  }
}

void Frames::place(const Topology& tree, const Inputs<double>& in, int index) {
  const Body& parent = bodies[tree.body_parent[index]];
  const Integers own = tree.body_joints[index];
  Body& body = bodies[index];
  if (own.size && tree.jnt_type[own[0]] == kFree) {
    const double* pose = in[kQpos] + tree.jnt_qpos[own[0]];
    body.position = vector_at(pose), body.quaternion = quaternion_at(pose + 3).normalized();
  } else {
    const auto [position, quaternion] = in.mount(tree, index);
    const Quaternion<double> mount = quaternion_at(quaternion);
    body.position = parent.position + parent.rotation * vector_at(position);
    body.quaternion = mount.is_identity() ? parent.quaternion : parent.quaternion * mount.normalized();
  }
  body.origin = parent.origin;
  if (tree.is_root(index)) body.origin = body.position, body.position = {};
  body.mount = body;
  if (!own.size) body.rotation = body.quaternion.matrix();
  for (const int joint : own) follow(tree, in, joint, body), joints[joint] = body;
}

// Moves a body through one of its joints, and notes that joint's axes.
void Frames::follow(const Topology& tree, const Inputs<double>& in, int joint, Body& body) {
  const int type = tree.jnt_type[joint], address = tree.jnt_qpos[joint];
  Twist* own = &axes[tree.jnt_dof[joint]];
  const Vec axis = type > kBall ? unit(vector_at(in[kJntAxis] + 3 * joint)) : Vec{};
  const Vec pivot = vector_at(in[kJntPos] + 3 * joint);
  Vec anchor = body.position;
  const bool has_pivot = (type == kHinge || type == kBall) && !vanishes(pivot);
  if (has_pivot) anchor += body.quaternion.matrix() * pivot;
  if (type == kHinge) {
    const double half = 0.5 * (in[kQpos][address] - in[kQpos0][address]);
    const Vec turn = sin(half) * axis;
    body.quaternion = body.quaternion * Quaternion<double>{cos(half), turn.x, turn.y, turn.z};
  } else if (type == kBall) {
    body.quaternion = body.quaternion * quaternion_at(in[kQpos] + address).normalized();
  }
  body.rotation = body.quaternion.matrix();
  if (has_pivot) body.position = anchor - body.rotation * pivot;

  if (type == kSlide) {
    *own = {{}, body.rotation * axis};
    body.position = plus_scaled(body.position, in[kQpos][address] - in[kQpos0][address], own->linear);
  } else if (type == kHinge) {
    *own = turn_about(anchor, body.rotation * axis);
  } else {
    for (int k = 0; k < 3 && type == kFree; ++k) *own++ = {{}, Mat::diagonal(1)[k]};
    for (int k = 0; k < 3; ++k) *own++ = turn_about(anchor, body.rotation.column(k));
  }
}

}  // namespace robodiff::physics
