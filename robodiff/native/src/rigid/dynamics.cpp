#include "rigid/dynamics.hpp"

namespace robodiff::physics {

void Dynamics::update(const Topology& tree, const Inputs<double>& in, const Frames& frames, JointMatrix& mass) {
  mass.diagonal.resize(tree.nv), mass.lower.resize(tree.dof_ancestors.entries.size);
  inertias.resize(tree.nbody), composites_.assign(tree.nbody, {});
  for (int body = tree.nbody - 1; body > 0; --body) {
    if (tree.body_tree[body] < 0) continue;
    const Mat& rotation = frames.bodies[body].rotation;
    const Vec centre = frames.point(body, vector_at(in[kBodyIpos] + 3 * body));
    const Mat about_centre = rotation * matrix_at(in[kBodyInertia] + 9 * body) * rotation.transposed();
    const double weight = in[kBodyMass][body];
    inertias[body] = {weight, weight * centre, about_centre + parallel_axis(weight, centre)};
    composites_[body] += inertias[body];
    composites_[tree.body_parent[body]] += composites_[body];

    for (int k = tree.body_dofs[tree.body_parent[body]].size; k < tree.body_dofs[body].size; ++k) {
      const int dof = tree.body_dofs[body][k];
      const Wrench momentum = composites_[body] * frames.axes[dof];
      mass.diagonal[dof] = dot(frames.axes[dof], momentum) + in[kDofArmature][dof];
      double* entry = mass.lower.data() + tree.dof_ancestors.start[dof];
      for (const int ancestor : tree.dof_ancestors[dof]) *entry++ = dot(frames.axes[ancestor], momentum);
    }
  }
}

void Dynamics::bias(const Topology& tree, const Frames& frames, const double* qvel, const Vec& gravity,
                    std::vector<Wrench>& wrenches, double* forces) {
  twists_.resize(tree.nbody), accelerations_.resize(tree.nbody);
  twists_[0] = {}, accelerations_[0] = {{}, -gravity};
  for (int body = 1; body < tree.nbody; ++body) {
    Twist twist = twists_[tree.body_parent[body]], acceleration = accelerations_[tree.body_parent[body]];
    for (const int joint : tree.body_joints[body]) {
      // The three axes of a ball turn each other too, but those terms cancel.
      const int first = tree.jnt_dof[joint], count = dofs_of(tree.jnt_type[joint]), together = min(count, 3);
      for (int dof = first; dof < first + count; dof += together) {
        Twist step;
        for (int k = dof; k < dof + together; ++k) step.add_scaled(qvel[k], frames.axes[k]);
        acceleration += cross(twist, step), twist += step;
      }
    }
    twists_[body] = twist, accelerations_[body] = acceleration;
    if (tree.body_tree[body] >= 0)
      wrenches[body] += inertias[body] * acceleration + cross_wrench(twist, inertias[body] * twist);
  }
  for (int body = tree.nbody - 1; body > 0; --body) {
    const int parent = tree.body_parent[body];
    for (int k = tree.body_dofs[parent].size; k < tree.body_dofs[body].size; ++k)
      forces[tree.body_dofs[body][k]] = dot(frames.axes[tree.body_dofs[body][k]], wrenches[body]);
    if (tree.body_tree[parent] >= 0) wrenches[parent] += wrenches[body];
  }
}

}  // namespace robodiff::physics
