// A contact, named by the vertices, edges and faces that make it. The searches find these names, on doubles. The
// formulas here turn them into numbers, and so into derivatives.
#pragma once

#include "collision/curved.hpp"

namespace robodiff::physics {

// A vertex, or an edge between two.
struct Feature {
  int from = 0, to = 0;

  Feature() = default;
  Feature(int vertex) : from(vertex), to(vertex) {}
  Feature(int from, int to) : from(from), to(to) {}
  bool is_edge() const { return from != to; }
};

// Where a normal comes from. It points from a to b.
struct Axis {
  enum Kind { kFaceOfA, kFaceOfB, kAcrossEdges, kBetweenFeatures, kArbitrary } kind;
  Feature a, b;  // for a face, the vertices that are farthest along the normal
  int face;
  Vec direction;  // its value

  // Whether the normal stays as it is when a shape shifts a little.
  bool is_flat() const { return kind <= kAcrossEdges; }
};

// Where a point of a contact patch comes from.
struct Corner {
  enum Kind { kVertexOfA, kVertexOfB, kCrossing } kind;
  Feature a, b;
  int face;  // the other shape's that a vertex meets. With -1, it meets the plane through that one's feature.

  int hash() const {
    const unsigned own = kind == kVertexOfA ? a.from : b.from, primes[] = {73856093, 19349663, 83492791};
    return (kind != kCrossing ? 3 * own + kind : a.from * primes[0] + a.to * primes[1] + own * primes[2] + b.to) &
           0xffffff;
  }
};

// The point of a feature that is nearest another point. An edge counts as its whole line.
template <class S>
Vec3<S> foot_on(const Convex<S>& shape, Feature feature, const Vec3<S>& point) {
  const Vec3<S> start = shape.vertex(feature.from);
  if (!feature.is_edge()) return start;
  const Vec3<S> along = shape.vertex(feature.to) - start;
  return plus_scaled(start, dot(point - start, along) / dot(along, along), along);
}

template <class S>
Vec3<S> edge_of(const Convex<S>& shape, Feature edge) {
  return shape.vertex(edge.to) - shape.vertex(edge.from);
}

// A Newton step from the axis's direction towards the normal n of the widest gap g, which is along the offset w between
// the farthest points:  (radii of curvature + g) dn = w - g n.  An edge leaves n one way to turn. From the normal
// itself the step carries its derivative.
template <class S>
Vec3<S> curved_normal(const ShapePair<S>& pair, const Axis& axis) {
  const bool has_edge = axis.a.is_edge() || axis.b.is_edge();
  Vec3<S> normal = constant<S>(axis.direction), turn;
  if (has_edge) {
    const Vec3<S> edge = unit(axis.a.is_edge() ? edge_of(pair.a, axis.a) : edge_of(pair.b, axis.b));
    turn = unit(cross(edge, normal)), normal = cross(turn, edge);
  }
  const Vec3<S> offset = facing(pair.b, -normal).vertex(axis.b.from) - facing(pair.a, normal).vertex(axis.a.from);
  const Vec n = value(normal), u = has_edge ? value(turn) : tangent_to(n), v = cross(n, u);
  const Mat radii = curvature_radii(pair.a, n) + curvature_radii(pair.b, -n) + Mat::diagonal(dot(n, value(offset)));
  const double uu = dot(u, radii * u), uv = dot(u, radii * v), vv = dot(v, radii * v);
  if (has_edge) return unit(plus_scaled(normal, dot(turn, offset) / uu, turn));
  const S along_u = dot(constant<S>(u), offset) / (uu * vv - uv * uv),
          along_v = dot(constant<S>(v), offset) / (uu * vv - uv * uv);
  return unit(
      plus_scaled(plus_scaled(normal, along_u, constant<S>(vv * u - uv * v)), along_v, constant<S>(uu * v - uv * u)));
}

template <class S>
Vec3<S> normal_of(const ShapePair<S>& pair, const Axis& axis) {
  const auto &a = pair.a, &b = pair.b;
  switch (axis.kind) {
    case Axis::kFaceOfA:
      return a.normal(axis.face);
    case Axis::kFaceOfB:
      return -b.normal(axis.face);
    case Axis::kAcrossEdges: {
      const Vec3<S> across = unit(cross(edge_of(a, axis.a), edge_of(b, axis.b)));
      return dot(value(across), axis.direction) < 0 ? -across : across;
    }
    case Axis::kBetweenFeatures: {
      if (pair.is_curved()) return curved_normal(pair, axis);
      if (axis.b.is_edge()) return unit(foot_on(b, axis.b, a.vertex(axis.a.from)) - a.vertex(axis.a.from));
      return unit(b.vertex(axis.b.from) - foot_on(a, axis.a, b.vertex(axis.b.from)));
    }
    default:
      return constant<S>(axis.direction);
  }
}

// A point of a's core, and how far along the normal b's core lies from it.
template <class S>
struct Witness {
  Vec3<S> on_a;
  S gap;
};

template <class S>
Witness<S> witness_of(const ShapePair<S>& pair, const Corner& corner, const Vec3<S>& normal) {
  if (pair.is_curved() && !pair.is_facing) return witness_of(facing(pair, normal), corner, normal);
  const auto &a = pair.a, &b = pair.b;
  if (corner.kind == Corner::kCrossing) {
    const Vec3<S> start = a.vertex(corner.a.from), along_a = a.vertex(corner.a.to) - start;
    const Vec3<S> along_b = edge_of(b, corner.b), between = b.vertex(corner.b.from) - start;
    const Vec3<S> across = cross(along_a, along_b);
    const S sine = dot(across, normal);
    return {plus_scaled(start, dot(between, cross(along_b, normal)) / sine, along_a), dot(between, across) / sine};
  }
  const bool of_b = corner.kind == Corner::kVertexOfB;
  const Convex<S>& other = of_b ? a : b;
  const Vec3<S> vertex = of_b ? b.vertex(corner.b.from) : a.vertex(corner.a.from);
  const Feature met = of_b ? corner.a : corner.b;
  Vec3<S> plane = corner.face < 0 ? normal : other.normal(corner.face);
  if (corner.face < 0 && met.is_edge()) plane = cross(edge_of(other, met), cross(normal, edge_of(other, met)));
  // The plane's offset is rounded once for all the vertices, so that those of a flat face stay coplanar.
  const S offset = dot(plane, other.vertex(met.from));
  const S height = (dot(plane, vertex) - offset) / dot(plane, normal);
  if (other.type == kCylinder && met.is_edge()) {
    // Just beside its line of contact, the surface of a cylinder that rolls moves along the normal.
    const Vec3<S> foot = foot_on(other, met, vertex);
    return of_b ? Witness<S>{foot, height} : Witness<S>{plus_scaled(foot, height, normal), -height};
  }
  return of_b ? Witness<S>{plus_scaled(vertex, -height, normal), height} : Witness<S>{vertex, -height};
}

}  // namespace robodiff::physics
