// Poses, twists and the integration of positions.
#pragma once

#include "linalg/vector3.hpp"
#include "rigid/model.hpp"

namespace robodiff::physics {

// A twist or a wrench, in the world's axes and about the origin of its tree. No digits are then lost far from the
// world's origin, and the recursions over a tree need no change of frame.
template <class S>
struct Spatial {
  Vec3<S> angular, linear;

  Spatial& operator+=(const Spatial& b) { return angular += b.angular, linear += b.linear, *this; }
  void add_scaled(const S& s, const Spatial& b) {
    angular = plus_scaled(angular, s, b.angular), linear = plus_scaled(linear, s, b.linear);
  }
  friend S dot(const Spatial& a, const Spatial& b) { return dot(a.angular, b.angular) + dot(a.linear, b.linear); }

  // The velocity that a twist gives the point at this arm from the origin.
  Vec3<S> at(const Vec3<S>& arm) const { return plus_cross(linear, angular, arm); }
};

inline int dofs_of(int type) { return type == kFree ? 6 : type == kBall ? 3 : 1; }

// How many of a joint's coordinates simply add. A quaternion, if it has one, follows them.
inline int plain_coordinates(int type) { return type == kFree ? 3 : type != kBall; }

template <class S>
struct Frames {
  struct Body {
    Vec3<S> position;  // from the origin of its tree
    Quaternion<S> quaternion;
    Mat3<S> rotation;
    Vec origin;  // of its tree: any constant point near it. For a fixed body, the world's.
  };

  void update(const Topology& tree, const Inputs<S>& in) {
    bodies.resize(tree.nbody), axes.resize(tree.nv);
    bodies[0] = {{}, {}, Mat3<S>::diagonal(1.0), {}};
    for (int body = 1; body < tree.nbody; ++body) place(tree, in, body);
  }

  // Each body's twist at these velocities.
  void twists(const Topology& tree, const S* qvel, std::vector<Spatial<S>>& result) const {
    result.resize(tree.nbody);
    result[0] = {};
    for (int body = 1; body < tree.nbody; ++body) {
      Spatial<S> twist = result[tree.body_parent[body]];
      for (int k = tree.body_dofs[tree.body_parent[body]].size; k < tree.body_dofs[body].size; ++k)
        twist.add_scaled(qvel[tree.body_dofs[body][k]], axes[tree.body_dofs[body][k]]);
      result[body] = twist;
    }
  }

  std::vector<Body> bodies;
  std::vector<Spatial<S>> axes;  // the twist of each dof at unit speed

 private:
  void place(const Topology& tree, const Inputs<S>& in, int index) {
    const Body& parent = bodies[tree.body_parent[index]];
    const Integers joints = tree.body_joints[index];
    Body& body = bodies[index];
    if (joints.size && tree.jnt_type[joints[0]] == kFree) {
      const S* pose = in[kQpos] + tree.jnt_qpos[joints[0]];
      body.position = vector_at(pose), body.quaternion = quaternion_at(pose + 3).normalized();
    } else {
      const Quaternion<S> mount = quaternion_at(in[kBodyQuat] + 4 * index);
      body.position = parent.position + parent.rotation * vector_at(in[kBodyPos] + 3 * index);
      body.quaternion = mount.is_identity() ? parent.quaternion : parent.quaternion * mount.normalized();
    }
    body.origin = parent.origin;
    if (tree.body_tree[index] >= 0 && tree.tree_root[tree.body_tree[index]] == index) {
      body.origin = value(body.position);
      body.position -= constant<S>(body.origin);
    }
    if (!joints.size) body.rotation = body.quaternion.matrix();
    for (const int joint : joints) follow(tree, in, joint, body);
  }

  // Moves a body through one of its joints, and notes that joint's axes.
  void follow(const Topology& tree, const Inputs<S>& in, int joint, Body& body) {
    const int type = tree.jnt_type[joint], address = tree.jnt_qpos[joint];
    Spatial<S>* own = &axes[tree.jnt_dof[joint]];
    const Vec3<S> axis = vector_at(in[kJntAxis] + 3 * joint), pivot = vector_at(in[kJntPos] + 3 * joint);
    Vec3<S> anchor = body.position;
    const bool has_pivot = (type == kHinge || type == kBall) && !vanishes(pivot);
    if (has_pivot) anchor += body.quaternion.matrix() * pivot;
    if (type == kHinge) {
      const S half = 0.5 * (in[kQpos][address] - in[kQpos0][address]);
      const Vec3<S> turn = sin(half) * axis;
      body.quaternion = body.quaternion * Quaternion<S>{cos(half), turn.x, turn.y, turn.z};
    } else if (type == kBall) {
      body.quaternion = body.quaternion * quaternion_at(in[kQpos] + address).normalized();
    }
    body.rotation = body.quaternion.matrix();
    if (has_pivot) body.position = anchor - body.rotation * pivot;

    const auto about = [&](const Vec3<S>& direction) { return Spatial<S>{direction, cross(anchor, direction)}; };
    if (type == kSlide) {
      *own = {{}, body.rotation * axis};
      body.position = plus_scaled(body.position, in[kQpos][address] - in[kQpos0][address], own->linear);
    } else if (type == kHinge) {
      *own = about(body.rotation * axis);
    } else {
      for (int k = 0; k < 3 && type == kFree; ++k) *own++ = {{}, Mat3<S>::diagonal(1.0)[k]};
      for (int k = 0; k < 3; ++k) *own++ = about(body.rotation.column(k));
    }
  }
};

// Where the inputs' qpos is after dt at this velocity.
template <class S>
void integrate(const Topology& tree, const Inputs<S>& in, const S* velocity, S* next) {
  for (int joint = 0; joint < tree.jnt_type.size; ++joint) {
    const int type = tree.jnt_type[joint], plain = plain_coordinates(type);
    int q = tree.jnt_qpos[joint], v = tree.jnt_dof[joint];
    for (int k = 0; k < plain; ++k, ++q, ++v) next[q] = in[kQpos][q] + in.dt() * velocity[v];
    if (type > kBall) continue;
    const auto turned = quaternion_at(in[kQpos] + q).normalized() * exponential(in.dt() * vector_at(velocity + v));
    next[q] = turned.w, next[q + 1] = turned.x, next[q + 2] = turned.y, next[q + 3] = turned.z;
  }
}

}  // namespace robodiff::physics
