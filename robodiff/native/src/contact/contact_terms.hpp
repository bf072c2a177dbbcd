// A contact's place and normal, as a function of its shapes.
#pragma once

#include "contact/gaps.hpp"
#include "contact/options.hpp"

namespace robodiff::physics {

// The two shapes of a pair, with the bodies that carry them.
template <class S>
struct Encounter {
  // `a` and `b` come from `place_geom`, and have these sizes. Each grows by half of the pair's margin.
  Encounter(const Geoms& geoms, const Frames& frames, int pair, const Convex<S>& a, const Convex<S>& b, double size_a,
            double size_b, const S& margin)
      : shapes{a, b, {}, a.type == kPlane ? size_b : min(size_a, size_b), max(size_a, size_b)},
        body_a(geoms.body[geoms.first(pair)]),
        body_b(geoms.body[geoms.second(pair)]) {
    const Vec origin_a = frames.bodies[body_a].origin, origin_b = frames.bodies[body_b].origin;
    const bool at_b = shapes.smaller == size_b;
    const Vec origin = at_b ? origin_b : origin_a, place = value(at_b ? b.position : a.position);
    shapes.origin = origin + place, from_a = origin - origin_a + place, from_b = origin - origin_b + place;
    shapes.a.position -= constant<S>(from_a), shapes.b.position -= constant<S>(from_b);
    if (!vanishes(margin)) shapes.a.radius = a.radius + 0.5 * margin, shapes.b.radius = b.radius + 0.5 * margin;
  }

  // How far b's side of a witness moves against a's in a step, at the bodies' twists.
  template <class Twists>
  Vec3<S> path(const Witness<S>& witness, const Vec3<S>& normal, Twists& twists, const S& dt) const {
    const Vec3<S> on_b = plus_scaled(witness.on_a, witness.gap, normal);
    const auto velocity = [](const Convex<S>& shape, const Spatial<S>& twist, const Vec3<S>& point, const Vec& from) {
      const Vec3<S> material = twist.at(point + constant<S>(from)), axis = shape.rotation.column(2);
      if (shape.type != kCylinder) return material;
      // Its spin about its own axis does not move its surface.
      return plus_scaled(material, dot(twist.angular, axis), cross(point - shape.position, axis));
    };
    return dt * (velocity(shapes.b, twists[body_b], on_b, from_b) -
                 velocity(shapes.a, twists[body_a], witness.on_a, from_a));
  }

  ShapePair<S> shapes;
  int body_a, body_b;
  Vec from_a, from_b;  // from the origin of each body's tree to the pair's
};

template <class S>
struct ContactPoint {
  // `witness` is from where b is after `shift`, which is zero unless the pair was swept.
  ContactPoint(const Encounter<S>& pair, const Witness<S>& witness, const Vec3<S>& normal, const Vec3<S>& shift)
      : normal(normal) {
    const S gap = witness.gap - pair.shapes.a.radius - pair.shapes.b.radius;
    const Vec3<S> middle = plus_scaled(witness.on_a, pair.shapes.a.radius + 0.5 * gap, normal);
    arm_a = middle + constant<S>(pair.from_a), arm_b = middle - shift + constant<S>(pair.from_b);
    distance = gap - dot(normal, shift);
  }

  // Takes a smoothed normal. The distance keeps its value, but now changes with the motion along that normal.
  void turn_to(const Vec3<S>& smoothed, const ShapePair<S>& shapes, const Witness<S>& witness, const Vec3<S>& shift) {
    const auto carried = [](const Convex<S>& shape, const Vec& point) {
      const Vec local = value(shape.rotation).transposed_times(point - value(shape.position));
      return shape.position + shape.rotation * constant<S>(local);
    };
    const Vec on_a = value(witness.on_a), on_b = plus_scaled(on_a, value(witness.gap), value(normal));
    const Vec3<S> offset = carried(shapes.b, on_b) - shift - carried(shapes.a, on_a);
    distance = distance + dot(constant<S>(value(smoothed) - value(normal)), offset - constant<S>(value(offset)));
    normal = smoothed;
  }

  // Of b's point against a's.
  Vec3<S> velocity(const Spatial<S>& of_a, const Spatial<S>& of_b) const { return of_b.at(arm_b) - of_a.at(arm_a); }

  // Its rows are the two tangents and the normal.
  Mat3<S> frame() const {
    const Vec3<S> tangent = tangent_to(normal);
    return {tangent, cross(normal, tangent), normal};
  }

  Vec3<S> normal;
  Vec3<S> arm_a, arm_b;  // where the impulse acts on each body, from the origin of its tree
  S distance;
};

// How a pair was moved along its path before its contacts were found.
struct SweptPair {
  Axis start_axis;
  Corner start_corner, hit_corner;
  double share, slop;
  bool hits;
};

// A Newton step on the time of a hit, which also gives that time's derivative. Moves b there, and returns its shift.
template <class S>
Vec3<S> advance(Encounter<S>& pair, const SweptPair& swept, const Axis& axis, const Vec3<S>& path) {
  ShapePair<S>& shapes = pair.shapes;
  const Vec3<S> start = shapes.b.position;
  S share = swept.share;
  if (swept.hits) {
    shapes.b.position = plus_scaled(start, share, path);
    const Vec3<S> normal = normal_of(shapes, axis);
    const S room = witness_of(shapes, swept.hit_corner, normal).gap - shapes.a.radius - shapes.b.radius + swept.slop;
    share = share - room / dot(value(normal), value(path));
  }
  const Vec3<S> shift = share * path;
  shapes.b.position = start + shift;
  return shift;
}

// `expected` and `free` are the bodies' twists at the start of the step and without constraints.
template <class S, class Twists>
Offsets<S> contact_offsets(const Layout& layout, const Inputs<S>& in, int pair, const ContactPoint<S>& point,
                           Twists& expected, Twists& free) {
  const int a = layout.geoms.body[layout.geoms.first(pair)], b = layout.geoms.body[layout.geoms.second(pair)];
  Offsets<S> offsets{gap_speed(point.distance, in.dt(), layout.options.max_push_out), 0.0};
  if (value(point.distance) < 0 && (layout.tree.outside.is_driven(a) || layout.tree.outside.is_driven(b)))
    offsets.moving = point.distance * mending_rate(S(-point.distance), in.dt());
  if (!in[kPairRestitution] || layout.options.is_quasistatic || !(value(in[kPairRestitution][pair]) > 0))
    return offsets;
  const auto opening = [&](Twists& twists) { return dot(point.normal, point.velocity(twists[a], twists[b])); };
  return with_bounce(offsets, in[kPairRestitution][pair], point.distance, opening(expected), opening(free), in.dt());
}

}  // namespace robodiff::physics
