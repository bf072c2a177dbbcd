// The terms of M(q) dv/dt + bias(q, v) = forces, after Featherstone's "Rigid Body Dynamics Algorithms".
#pragma once

#include "rigid/kinematics.hpp"

namespace robodiff::physics {

// The inertia of a point mass about a point at this arm from it.
template <class S>
Mat3<S> parallel_axis(const S& mass, const Vec3<S>& arm) {
  const Vec3<S> moment = mass * arm;
  return Mat3<S>::diagonal(dot(moment, arm)) - Mat3<S>{moment.x * arm, moment.y * arm, moment.z * arm};
}

// In the world's axes, about the origin of a tree.
struct SpatialInertia {
  double mass = 0;
  Vec moment;
  Mat rotational;

  void operator+=(const SpatialInertia& b) {
    mass += b.mass, moment += b.moment, rotational = rotational + b.rotational;
  }

  // The momentum at a twist.
  Wrench operator*(const Twist& v) const {
    return {plus_cross(rotational * v.angular, moment, v.linear), plus_cross(mass * v.linear, v.angular, moment)};
  }
};

// A symmetric matrix over the dofs, with an entry for each dof and each of its ancestors.
struct JointMatrix {
  std::vector<double> diagonal, lower;  // `lower` in the order of Topology::dof_ancestors
};

class Dynamics {
 public:
  // Finds the bodies' inertias, and the mass matrix by the composite rigid body algorithm.
  void update(const Topology& tree, const Inputs<double>& in, const Frames& frames, JointMatrix& mass);

  // The recursive Newton-Euler algorithm: sets `forces` to bias(qvel). `wrenches` come in as the negative of those that
  // act on each body from outside, and are used up.
  void bias(const Topology& tree, const Frames& frames, const double* qvel, const Vec& gravity,
            std::vector<Wrench>& wrenches, double* forces);

  std::vector<SpatialInertia> inertias;

 private:
  std::vector<SpatialInertia> composites_;
  std::vector<Twist> twists_, accelerations_;
};

}  // namespace robodiff::physics
