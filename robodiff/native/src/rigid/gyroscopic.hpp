// Keeps a spinning body from gaining energy. contact/gyroscopic.py is the same in JAX.
//
// Taken at the start of a step, the gyroscopic torque w x I w does work. For a body on a free or a ball joint it is
// taken at the midpoint m of a torque-free step instead, where  I (m - w) + dt/2 m x I m = 0.  A lone body then keeps
// both its energy and the size of its angular momentum exactly.
#pragma once

#include "rigid/dynamics.hpp"

namespace robodiff::physics {

// Of a joint's body and those welded to it, in its axes: about a ball's pivot, or else about the centre of mass.
template <class S>
Mat3<S> spinning_inertia(const Topology& tree, const Inputs<S>& in, int joint) {
  const int body = tree.jnt_body[joint];
  const bool is_ball = tree.jnt_type[joint] == kBall;
  const Vec3<S> centre = vector_at(in[kBodyIpos] + 3 * body),
                point = is_ball ? vector_at(in[kJntPos] + 3 * joint) : centre;
  Mat3<S> inertia = matrix_at(in[kBodyInertia] + 9 * body);
  S mass = in[kBodyMass][body];
  if (is_ball) inertia = inertia + parallel_axis(mass, centre - point);
  Vec3<S> moment;
  for (const int part : tree.body_welded[body]) {
    Mat3<S> turn = Mat3<S>::diagonal(1.0);
    Vec3<S> arm = vector_at(in[kBodyIpos] + 3 * part);
    for (int link = part; link != body; link = tree.body_parent[link]) {
      if (const Quaternion<S> mount = quaternion_at(in[kBodyQuat] + 4 * link); !mount.is_identity()) {
        const Mat3<S> axes = mount.normalized().matrix();
        turn = axes * turn, arm = axes * arm;
      }
      arm += vector_at(in[kBodyPos] + 3 * link);
    }
    arm -= point;
    inertia = inertia + turn * matrix_at(in[kBodyInertia] + 9 * part) * turn.transposed() +
              parallel_axis(in[kBodyMass][part], arm);
    mass = mass + in[kBodyMass][part], moment = plus_scaled(moment, in[kBodyMass][part], arm);
  }
  return is_ball || vanishes(moment) ? inertia : inertia - parallel_axis<S>(1.0 / mass, moment);
}

// Adds to `impulses` the difference between the two torques, over a step. `spin_of` a body is in its own axes.
template <class S, class SpinOf>
void add_gyroscopic_correction(const Topology& tree, const Inputs<S>& in, const SpinOf& spin_of, S* impulses) {
  constexpr int kMostIterations = 20;
  constexpr double kConverged = 1e-9;  // of the spin; one more Newton step follows
  constexpr double kFlat = 1e-14;  // of the cube of the trace: a body with a smaller determinant is a rod or a point
  for (int joint = 0; joint < tree.jnt_type.size; ++joint) {
    if (tree.jnt_type[joint] > kBall) continue;
    const Vec3<S> spin = spin_of(tree.jnt_body[joint]);
    const Mat3<S> inertia = spinning_inertia(tree, in, joint);
    const Mat I = value(inertia);
    const double half = value(in.dt()) / 2, trace = I.x.x + I.y.y + I.z.z;
    if (!(determinant(I) > kFlat * trace * trace * trace)) continue;

    const auto inverse_slope = [&](const Vec& m) { return inverse(I + half * (skew(m) * I - skew(I * m))); };
    Vec guess = value(spin);
    for (int iteration = 0; iteration < kMostIterations; ++iteration) {
      const Vec step = inverse_slope(guess) * (I * (guess - value(spin)) + half * cross(guess, I * guess));
      guess -= step;
      if (dot(step, step) <= kConverged * kConverged * dot(guess, guess)) break;
    }
    // A Newton step from the root carries its derivative.
    const Vec3<S> root = constant<S>(guess);
    const Vec3<S> residual = plus_scaled(inertia * (root - spin), 0.5 * in.dt(), cross(root, inertia * root));
    const Vec3<S> middle = root - constant<S>(inverse_slope(guess)) * residual;
    const Vec3<S> change = cross(spin, inertia * spin) - cross(middle, inertia * middle);
    S* own = impulses + tree.jnt_dof[joint] + dofs_of(tree.jnt_type[joint]) - 3;
    for (int k = 0; k < 3; ++k) own[k] = own[k] + in.dt() * change[k];
  }
}

}  // namespace robodiff::physics
