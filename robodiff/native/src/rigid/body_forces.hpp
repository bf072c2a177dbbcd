// What acts on bodies besides weight and contact: gravity compensation, a fluid, and wrenches that a step is given.
// rigid/body_forces.py is the same in JAX.
#pragma once

#include "rigid/coordinates.hpp"

namespace robodiff::physics {

template <class S, class AnyFrames>
Spatial<S> compensation(const Inputs<S>& in, AnyFrames& frames, int body) {
  const Vec3<S> force = S(-in[kBodyGravcomp][body] * in[kBodyMass][body]) * vector_at(in[kGravity]);
  return body_point(frames, body, in[kBodyIpos] + 3 * body).wrench(force);
}

// Its share on one dof.
template <class S, class AnyFrames>
S compensation_at(const Topology& tree, const Inputs<S>& in, AnyFrames& frames, int joint) {
  const int top = tree.jnt_body[joint];
  Spatial<S> sum = compensation(in, frames, top);
  for (int body = top + 1; body < tree.nbody && tree.body_parent[body] >= top; ++body)
    sum += compensation(in, frames, body);
  return dot(frames.axis(tree.jnt_dof[joint]), sum);
}

// MuJoCo's model: the quadratic drag of the box that has the body's inertia, and the viscous drag of a sphere as large.
template <class S, class AnyFrames>
Spatial<S> drag(const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames, int body, const Spatial<S>& twist) {
  constexpr double kLeastMoment = 1e-15;
  const Quaternion<double> q = quaternion_at(mechanism.principal_axes.data + 4 * body);
  const Mat3<S> principal = constant<S>(q.matrix()), inertia = matrix_at(in[kBodyInertia] + 9 * body);
  const S trace = inertia.x.x + inertia.y.y + inertia.z.z;
  Vec3<S> box, force, torque;
  for (int k = 0; k < 3; ++k) {
    const S spread = trace - 2.0 * dot(principal.column(k), inertia * principal.column(k));
    box[k] = sqrt(S(6.0 * (value(spread) > kLeastMoment ? spread : S(kLeastMoment)) / in[kBodyMass][body]));
  }
  const BodyPoint<S> centre = body_point(frames, body, in[kBodyIpos] + 3 * body);
  const Mat3<S> axes = frames.rotation(body, Quaternion<S>{q.w, q.x, q.y, q.z});
  const Vec3<S> spin = axes.transposed_times(twist.angular);
  const Vec3<S> velocity = axes.transposed_times(twist.at(centre.arm) - vector_at(in[kWind]));
  const S &density = *in[kDensity], diameter = (box.x + box.y + box.z) / 3.0,
          viscous = kPi * diameter * *in[kViscosity];
  const auto magnitude = [](const S& x) { return value(x) < 0 ? S(-x) : x; };
  for (int k = 0; k < 3; ++k) {
    const S &a = box[(k + 1) % 3], &b = box[(k + 2) % 3], aa = a * a, bb = b * b;
    force[k] = -(3.0 * viscous + 0.5 * density * a * b * magnitude(velocity[k])) * velocity[k];
    torque[k] =
        -(viscous * diameter * diameter + density * box[k] * (aa * aa + bb * bb) * magnitude(spin[k]) / 64.0) * spin[k];
  }
  return centre.wrench(axes * force) + Spatial<S>{axes * torque, {}};
}

// Subtracts them all from `wrenches`, as the Newton-Euler algorithm takes them.
template <class S, class AnyFrames, class Twists>
void subtract_body_forces(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames,
                          Twists& twists, std::vector<Spatial<S>>& wrenches) {
  constexpr double kLeastMass = 1e-15;  // kg
  for (int body = 1; body < tree.nbody && (in[kBodyGravcomp] || in[kDensity]); ++body) {
    if (tree.body_tree[body] < 0) continue;
    if (in[kBodyGravcomp] && !vanishes(in[kBodyGravcomp][body])) wrenches[body] += -compensation(in, frames, body);
    if (in[kDensity] && value(in[kBodyMass][body]) > kLeastMass)
      wrenches[body] += -drag(mechanism, in, frames, body, twists[body]);
  }
  for (int k = 0; k < tree.outside.pushed.size; ++k) {
    const int body = tree.outside.pushed[k];
    const S* given = in[kControl] + tree.outside.first_wrench + 6 * k;
    wrenches[body] += -(body_point(frames, body, in[kBodyIpos] + 3 * body).wrench(vector_at(given)) +
                        Spatial<S>{vector_at(given + 3), {}});
  }
}

}  // namespace robodiff::physics
