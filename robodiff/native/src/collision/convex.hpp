// A geom as a convex shape: a unit polytope, stretched along its axes and grown by a radius. The polytope is its core.
// A sphere's is a point and a capsule's a segment. curved.hpp has the rest of cylinders and ellipsoids, and terrain.hpp
// of height fields.
#pragma once

#include "collision/resolution.hpp"
#include "linalg/span.hpp"
#include "linalg/vector3.hpp"

namespace robodiff::physics {

// A pair's first geom is the one that comes first here.
enum GeomType : int { kPlane, kHeightField, kMesh, kCylinder, kEllipsoid, kBox, kCapsule, kSphere };

// A unit polytope. A box's vertex k is positive along the axes of k's bits, and its face 2 a + 1 looks along axis a.
struct Hull {
  Hull() = default;
  explicit Hull(Unpacker& from)
      : vertices(from.array<double>()),
        normals(from.array<double>()),
        bounds(from.array<double>()),
        face_vertices(from.lists()),
        vertex_faces(from.lists()),
        neighbours(from.lists()) {
    set_seeds(from.array());
  }

  void set_seeds(Integers given) { seeds = given, cells_a_side = sqrt(given.size / 6); }

  int size() const { return vertices.size / 3; }
  int faces() const { return normals.size / 3; }
  Vec vertex(int k) const { return vector_at(vertices.data + 3 * k); }
  Vec normal(int face) const { return vector_at(normals.data + 3 * face); }
  Vec centre() const { return vector_at(bounds.data); }
  Vec half_size() const { return vector_at(bounds.data + 3); }
  Vec inner_point() const { return vector_at(bounds.data + 6); }

  // The vertex that is farthest along a direction. On a large hull it climbs there along the edges.
  int support(const Vec& direction, int from) const {
    constexpr int kMostToScan = 16;
    double best = dot(vertex(from), direction);
    if (size() <= kMostToScan) {
      // Written so that it compiles to no branch.
      for (int k = 0; k < size(); ++k) {
        const double height = dot(vertex(k), direction);
        from ^= (from ^ k) & -int(height > best), best = max(best, height);
      }
      return from;
    }
    const auto try_vertex = [&](int k) {
      if (const double height = dot(vertex(k), direction); height > best) best = height, from = k;
    };
    // A start that was given is often the answer already.
    for (int last = -1, until_seed = from > 0; last != from; --until_seed) {
      if (!until_seed && cells_a_side) try_vertex(seed(direction));
      for (const int k : neighbours[last = from]) try_vertex(k);
    }
    return from;
  }

  // A vertex that is nearly the farthest, from a cube map of directions.
  int seed(const Vec& direction) const {
    const double d[] = {direction.x, direction.y, direction.z, direction.x, direction.y};
    const int axis = abs(d[2]) > max(abs(d[0]), abs(d[1])) ? 2 : abs(d[1]) > abs(d[0]);
    const double half = 0.5 * cells_a_side, scale = half / abs(d[axis]);
    const auto cell = [&](double place) { return int(min(max(0.0, half + scale * place), cells_a_side - 1.0)); };
    return seeds[((2 * axis + (d[axis] > 0)) * cells_a_side + cell(d[axis + 1])) * cells_a_side + cell(d[axis + 2])];
  }

  Span<double> vertices, normals, bounds;
  Lists face_vertices;  // anticlockwise from outside
  Lists vertex_faces, neighbours;
  Integers seeds;
  int cells_a_side;
};

template <class S>
struct Convex {
  Vec3<S> vertex(int k) const {
    if (type == kSphere || type == kPlane || type == kEllipsoid) return position;
    return position + rotation * entrywise(stretch, constant<S>(hull->vertex(k)));
  }

  Vec3<S> normal(int face) const {
    if (type == kPlane) return rotation.column(2);
    if (type == kBox) return face % 2 ? rotation.column(face / 2) : -rotation.column(face / 2);
    const Vec n = hull->normal(face);
    return rotation * unit(Vec3<S>{n.x / stretch.x, n.y / stretch.y, n.z / stretch.z});
  }

  bool is_round() const { return type >= kCapsule; }
  bool is_curved() const { return type == kCylinder || type == kEllipsoid; }
  bool has_faces() const { return !is_round() && type != kEllipsoid; }

  int type;
  const Hull* hull;
  Vec3<S> position;
  Mat3<S> rotation;
  Vec3<S> stretch;
  S radius;
};

// The vertex of a box that is farthest along a direction in its own frame.
inline int corner_towards(const Vec& local) { return (local.x > 0) + 2 * (local.y > 0) + 4 * (local.z > 0); }

inline int support(const Convex<double>& shape, const Vec& direction, int from = 0) {
  if (shape.type == kSphere || shape.type == kPlane || shape.type == kEllipsoid) return 0;
  const Vec local = shape.rotation.transposed_times(direction);
  if (shape.type == kBox) return corner_towards(local);
  if (shape.type == kCylinder) return local.z > 0;
  return shape.hull->support(entrywise(shape.stretch, local), from);
}

// The point of the core that is farthest along a direction, from the vertex that `support` gave.
inline Vec support_point(const Convex<double>& shape, const Vec& direction, int vertex) {
  if (!shape.is_curved()) return shape.vertex(vertex);
  Vec local = entrywise(shape.stretch, shape.rotation.transposed_times(direction));
  if (shape.type == kCylinder) local.z = 0;
  if (!vanishes(local)) local = unit(local);
  if (shape.type == kCylinder) local.z = vertex ? 1 : -1;
  return shape.position + shape.rotation * entrywise(shape.stretch, local);
}

// Where a point is on a mesh's unit polytope.
inline Vec unstretched(const Convex<double>& shape, const Vec& point) {
  const Vec local = shape.rotation.transposed_times(point - shape.position);
  return {local.x / shape.stretch.x, local.y / shape.stretch.y, local.z / shape.stretch.z};
}

// Of the faces at a vertex, the one that looks most nearly along a direction.
inline int facing_face(const Convex<double>& shape, int vertex, const Vec& direction) {
  int best = 0;
  double most = -kUnbounded;
  for (const int face : shape.hull->vertex_faces[vertex])
    if (const double cosine = dot(shape.normal(face), direction); cosine > most) most = cosine, best = face;
  return best;
}

// A box round the core, along the shape's own axes.
inline Vec centre_of(const Convex<double>& shape) {
  if (shape.type != kMesh && shape.type != kHeightField) return shape.position;
  return shape.position + shape.rotation * entrywise(shape.stretch, shape.hull->centre());
}
inline Vec half_size_of(const Convex<double>& shape) { return entrywise(shape.stretch, shape.hull->half_size()); }

// Two shapes in the world's axes. Positions are measured from the smaller one, so that its digits are kept.
template <class S>
struct ShapePair {
  Convex<S> a, b;
  Vec origin;
  double smaller, larger;  // their sizes. A plane has none.
  const Resolution* resolution = &kForContacts;
  bool is_facing = false;  // whether `facing` has posed them

  bool is_curved() const { return a.is_curved() || b.is_curved(); }
};

}  // namespace robodiff::physics
