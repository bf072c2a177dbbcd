// Cylinders and ellipsoids. Along one direction each acts as a polytope, whose features the other files can name.
#pragma once

#include "collision/convex.hpp"

namespace robodiff::physics {

// rad. A cap that is this level is not turned, because rounding would decide the way.
constexpr double kLevel = 1e-4;

// The prism turns before it is stretched, so its `rotation` takes in the stretch, and is no longer one.
template <class S>
Convex<S> facing_with_oval_caps(Convex<S> shape, const Vec3<S>& outward) {
  const Vec3<S> x = shape.stretch.x * shape.rotation.column(0), y = shape.stretch.y * shape.rotation.column(1);
  const Vec3<S> turn = unit(Vec3<S>{dot(x, outward), dot(y, outward), 0.0});
  shape.rotation = Mat3<S>{turn.x * x + turn.y * y, turn.x * y - turn.y * x, shape.rotation.column(2)}.transposed();
  shape.stretch.x = shape.stretch.y = 1.0;
  return shape;
}

// The shape as it is seen from a direction. An ellipsoid becomes the point that is farthest along it. A cylinder's core
// is a prism with its corners on the rims, which is turned until its vertices 0 and 1 are farthest.
template <class S>
Convex<S> facing(Convex<S> shape, const Vec3<S>& outward) {
  if (shape.type == kEllipsoid) {
    const Vec3<S> local = unit(entrywise(shape.stretch, shape.rotation.transposed_times(outward)));
    shape.position += shape.rotation * entrywise(shape.stretch, local);
  } else if (shape.type == kCylinder) {
    const Vec3<S> axis = shape.rotation.column(2), across = cross(axis, outward);
    if (norm(value(across)) < kLevel) return shape;
    if (value(shape.stretch.x) != value(shape.stretch.y)) return facing_with_oval_caps(shape, outward);
    const Vec3<S> tangent = unit(across);
    shape.rotation = Mat3<S>{cross(tangent, axis), tangent, axis}.transposed();
  }
  return shape;
}

template <class S>
ShapePair<S> facing(ShapePair<S> pair, const Vec3<S>& normal) {
  pair.a = facing(pair.a, normal), pair.b = facing(pair.b, -normal), pair.is_facing = true;
  return pair;
}

// How the farthest point moves as a unit direction turns: the radii of curvature, as a matrix. Zero for a polytope.
template <class S>
Mat curvature_radii(const Convex<S>& shape, const Vec& outward) {
  const auto outer = [](const Vec& v) { return Mat{v.x * v, v.y * v, v.z * v}; };
  const Mat axes = value(shape.rotation);
  Vec stretch = value(shape.stretch);
  if (!shape.is_curved()) return {};
  if (shape.type == kCylinder) stretch.z = 0;  // a rim is a flat ellipsoid
  const Mat scaled{entrywise(axes.x, stretch), entrywise(axes.y, stretch), entrywise(axes.z, stretch)};
  const Vec local = scaled.transposed_times(outward);
  return 1 / norm(local) * (scaled * scaled.transposed() - outer(scaled * unit(local)));
}

}  // namespace robodiff::physics
