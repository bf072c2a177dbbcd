// Cylinders and ellipsoids. Along one direction each acts as a polytope, whose features the other files can name.
#pragma once

#include "collision/convex.hpp"

namespace robodiff::physics {

// The shape as it is seen from a direction. An ellipsoid becomes the point that is farthest along it. A cylinder's core
// is a prism with its corners on the rims, which is turned until its vertices 0 and 1 are farthest.
template <class S>
Convex<S> facing(Convex<S> shape, const Vec3<S>& outward) {
  // rad. A cap that is this level is not turned, because rounding would decide the way.
  constexpr double kLevel = 1e-4;
  if (shape.type == kEllipsoid) {
    const Vec3<S> local = unit(entrywise(shape.stretch, shape.rotation.transposed_times(outward)));
    shape.position += shape.rotation * entrywise(shape.stretch, local);
  } else if (shape.type == kCylinder) {
    const Vec3<S> axis = shape.rotation.column(2), across = cross(axis, outward);
    if (norm(value(across)) < kLevel) return shape;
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
  const Vec stretch = value(shape.stretch);
  if (shape.type == kCylinder) {
    const Vec across = cross(axes.column(2), outward);
    const double sine = norm(across);
    return stretch.x / (sine * sine * sine) * outer(across);
  }
  if (shape.type != kEllipsoid) return {};
  const Mat scaled{entrywise(axes.x, stretch), entrywise(axes.y, stretch), entrywise(axes.z, stretch)};
  const Vec local = scaled.transposed_times(outward);
  return 1 / norm(local) * (scaled * scaled.transposed() - outer(scaled * unit(local)));
}

}  // namespace robodiff::physics
