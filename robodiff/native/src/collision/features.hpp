// A contact, named by the vertices, edges and faces that make it. The searches find these names, on doubles. The
// formulas here turn them into numbers, and so into derivatives.
#pragma once

#include "collision/convex.hpp"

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
  return of_b ? Witness<S>{plus_scaled(vertex, -height, normal), height} : Witness<S>{vertex, -height};
}

}  // namespace robodiff::physics
