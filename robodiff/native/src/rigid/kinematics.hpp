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
  friend Spatial operator+(Spatial a, const Spatial& b) { return a += b; }
  friend Spatial operator-(const Spatial& a) { return {-a.angular, -a.linear}; }
  void add_scaled(const S& s, const Spatial& b) {
    angular = plus_scaled(angular, s, b.angular), linear = plus_scaled(linear, s, b.linear);
  }
  friend S dot(const Spatial& a, const Spatial& b) { return dot(a.angular, b.angular) + dot(a.linear, b.linear); }

  // The velocity that a twist gives the point at this arm from the origin.
  Vec3<S> at(const Vec3<S>& arm) const { return plus_cross(linear, angular, arm); }
};

using Twist = Spatial<double>;
using Wrench = Spatial<double>;

// The rate at which a twist changes another, and a wrench, that move with it.
inline Twist cross(const Twist& a, const Twist& b) {
  return {cross(a.angular, b.angular), plus_cross(cross(a.angular, b.linear), a.linear, b.angular)};
}
inline Wrench cross_wrench(const Twist& a, const Wrench& b) {
  return {plus_cross(cross(a.angular, b.angular), a.linear, b.linear), cross(a.angular, b.linear)};
}

inline Twist turn_about(const Vec& point, const Vec& direction) { return {direction, cross(point, direction)}; }

inline int dofs_of(int type) { return type == kFree ? 6 : type == kBall ? 3 : 1; }

// How many of a joint's coordinates simply add. A quaternion, if it has one, follows them.
inline int plain_coordinates(int type) { return type == kFree ? 3 : type != kBall; }

// Where every body is. RecordedFrames gives the same places with their derivatives.
struct Frames {
  struct Pose {
    Vec position;  // from the origin of its tree
    Quaternion<double> quaternion;
  };
  struct Body : Pose {
    Mat rotation;
    Vec origin;  // of its tree: any constant point near it. For a fixed body, the world's.
    Pose mount;  // before its joints
  };

  void update(const Topology& tree, const Inputs<double>& in);

  // Each body's twist at these velocities.
  void twists(const Topology& tree, const double* qvel, std::vector<Twist>& result) const;

  Vec origin(int body) const { return bodies[body].origin; }
  const Quaternion<double>& quaternion(int body) const { return bodies[body].quaternion; }
  const Twist& axis(int dof) const { return axes[dof]; }

  // Of what has this place, or this orientation of any length, in a body's frame.
  Vec point(int body, const Vec& local) const { return bodies[body].position + bodies[body].rotation * local; }
  Mat rotation(int body, const Quaternion<double>& local) const {
    return local.is_identity() ? bodies[body].rotation : (bodies[body].quaternion * local.normalized()).matrix();
  }

  std::vector<Body> bodies;
  std::vector<Pose> joints;  // of its body, once the joint has moved it
  std::vector<Twist> axes;   // the twist of each dof at unit speed

 private:
  void place(const Topology& tree, const Inputs<double>& in, int index);
  void follow(const Topology& tree, const Inputs<double>& in, int joint, Body& body);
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
