// The terms of M(q) dv/dt + bias(q, v) = forces, after Featherstone's "Rigid Body Dynamics Algorithms".
#pragma once

#include "rigid/kinematics.hpp"

namespace robodiff::physics {

// The recursive Newton-Euler algorithm.
template <class S>
class NewtonEuler {
 public:
  // Sets `forces` to M qacc + bias(qvel). A null qvel or qacc is zero. `wrenches` come in as the negative of those
  // that act on each body from outside, and are used up.
  void operator()(const Topology& tree, const Inputs<S>& in, const Frames<S>& frames, const S* qvel, const S* qacc,
                  const Vec3<S>& gravity, std::vector<Spatial<S>>& wrenches, S* forces) {
    twists.resize(tree.nbody), accelerations_.resize(tree.nbody);
    twists[0] = {}, accelerations_[0] = {{}, -gravity};
    for (int body = 1; body < tree.nbody; ++body) {
      Spatial<S> twist = twists[tree.body_parent[body]], acceleration = accelerations_[tree.body_parent[body]];
      for (const int joint : tree.body_joints[body]) {
        // The three axes of a ball turn each other too, but those terms cancel.
        const int first = tree.jnt_dof[joint], count = dofs_of(tree.jnt_type[joint]), together = min(count, 3);
        for (int dof = first; dof < first + count && qacc; ++dof) acceleration.add_scaled(qacc[dof], frames.axes[dof]);
        for (int dof = first; dof < first + count && qvel; dof += together) {
          Spatial<S> step{qvel[dof] * frames.axes[dof].angular, qvel[dof] * frames.axes[dof].linear};
          for (int k = dof + 1; k < dof + together; ++k) step.add_scaled(qvel[k], frames.axes[k]);
          acceleration.angular = plus_cross(acceleration.angular, twist.angular, step.angular);
          acceleration.linear =
              plus_cross(plus_cross(acceleration.linear, twist.angular, step.linear), twist.linear, step.angular);
          twist += step;
        }
      }
      twists[body] = twist, accelerations_[body] = acceleration;
      if (tree.body_tree[body] >= 0) add_inertial_wrench(in, frames.bodies[body], body, wrenches[body]);
    }
    for (int body = tree.nbody - 1; body > 0; --body) {
      const int parent = tree.body_parent[body];
      for (int k = tree.body_dofs[parent].size; k < tree.body_dofs[body].size; ++k) {
        const int dof = tree.body_dofs[body][k];
        forces[dof] = dot(frames.axes[dof], wrenches[body]);
        if (qacc) forces[dof] = forces[dof] + in[kDofArmature][dof] * qacc[dof];
      }
      if (tree.body_tree[parent] >= 0) wrenches[parent] += wrenches[body];
    }
  }

  std::vector<Spatial<S>> twists;  // of each body, at the last call's qvel

 private:
  void add_inertial_wrench(const Inputs<S>& in, const typename Frames<S>::Body& frame, int body, Spatial<S>& wrench) {
    const Spatial<S>&twist = twists[body], &acceleration = accelerations_[body];
    const Vec3<S> centre = frame.position + frame.rotation * vector_at(in[kBodyIpos] + 3 * body);
    const Vec3<S> force = in[kBodyMass][body] * plus_cross(acceleration.at(centre), twist.angular, twist.at(centre));
    const Mat3<S> inertia = matrix_at(in[kBodyInertia] + 9 * body);
    const Vec3<S> spin = frame.rotation.transposed_times(twist.angular);
    const Vec3<S> torque =
        plus_cross(inertia * frame.rotation.transposed_times(acceleration.angular), spin, inertia * spin);
    wrench.angular = plus_cross(wrench.angular + frame.rotation * torque, centre, force);
    wrench.linear += force;
  }

  std::vector<Spatial<S>> accelerations_;
};

// The inertia of a point mass about a point at this arm from it.
template <class S>
Mat3<S> parallel_axis(const S& mass, const Vec3<S>& arm) {
  const Vec3<S> moment = mass * arm;
  return Mat3<S>::diagonal(dot(moment, arm)) - Mat3<S>{moment.x * arm, moment.y * arm, moment.z * arm};
}

// A symmetric matrix over the dofs, with an entry for each dof and each of its ancestors.
struct JointMatrix {
  std::vector<double> diagonal, lower;  // `lower` in the order of Topology::dof_ancestors
};

// The composite rigid body algorithm.
class CompositeBodies {
 public:
  void operator()(const Topology& tree, const Inputs<double>& in, const Frames<double>& frames, JointMatrix& mass) {
    mass.diagonal.resize(tree.nv), mass.lower.resize(tree.dof_ancestors.entries.size);
    composites_.assign(tree.nbody, {});
    for (int body = tree.nbody - 1; body > 0; --body) {
      if (tree.body_tree[body] < 0) continue;
      const auto& frame = frames.bodies[body];
      const Vec centre = frame.position + frame.rotation * vector_at(in[kBodyIpos] + 3 * body);
      const Mat about_centre = frame.rotation * matrix_at(in[kBodyInertia] + 9 * body) * frame.rotation.transposed();
      const double weight = in[kBodyMass][body];
      Inertia& own = composites_[body];
      own += {weight, weight * centre, about_centre + parallel_axis(weight, centre)};
      composites_[tree.body_parent[body]] += own;

      for (int k = tree.body_dofs[tree.body_parent[body]].size; k < tree.body_dofs[body].size; ++k) {
        const int dof = tree.body_dofs[body][k];
        const Spatial<double>& axis = frames.axes[dof];
        const Spatial<double> momentum{plus_cross(own.rotational * axis.angular, own.moment, axis.linear),
                                       plus_cross(own.mass * axis.linear, axis.angular, own.moment)};
        mass.diagonal[dof] = dot(axis, momentum) + in[kDofArmature][dof];
        double* entry = mass.lower.data() + tree.dof_ancestors.start[dof];
        for (const int ancestor : tree.dof_ancestors[dof]) *entry++ = dot(frames.axes[ancestor], momentum);
      }
    }
  }

 private:
  struct Inertia {
    double mass = 0;
    Vec moment;
    Mat rotational;

    void operator+=(const Inertia& b) { mass += b.mass, moment += b.moment, rotational = rotational + b.rotational; }
  };

  std::vector<Inertia> composites_;
};

}  // namespace robodiff::physics
