// The point of the difference B - A of two cores that is nearest the origin: by Gilbert, Johnson and Keerthi's method
// if they are apart, and by van den Bergen's expanding polytope if they touch or overlap.
#include <array>

#include "collision/separation.hpp"

namespace robodiff::physics {
namespace {

constexpr int kMostIterations = 100;
// Shares of the pair's size. Nearer than `kTouching`, the direction to the nearest point has too few digits.
constexpr double kTouching = 1e-8, kProgress = 1e-13;

// Of the smaller size, for a pair whose normal is then refined.
constexpr double kRoughProgress = 1e-4;

double least_progress(const ShapePair<double>& pair) {
  return kProgress * (pair.smaller + pair.larger) + (pair.is_curved() ? kRoughProgress * pair.smaller : 0);
}

// A vertex of the difference.
struct Vertex {
  Vec point;
  int a, b;
};

// The vertex that is least along a direction.
Vertex lowest_along(const ShapePair<double>& pair, const Vec& direction, const Vertex& from) {
  const int a = support(pair.a, direction, from.a), b = support(pair.b, -direction, from.b);
  return {support_point(pair.b, -direction, b) - support_point(pair.a, direction, a), a, b};
}

struct Simplex {
  std::array<Vertex, 4> vertices;
  int size;
  Vec nearest;

  double square() const { return dot(nearest, nearest); }
};

// Each of these keeps only the vertices that span the point nearest the origin.
Simplex nearest_on_segment(const Vertex& p, const Vertex& q) {
  const Vec along = q.point - p.point;
  const double place = -dot(p.point, along), length = dot(along, along);
  if (place <= 0) return {{p}, 1, p.point};
  if (place >= length) return {{q}, 1, q.point};
  return {{p, q}, 2, (1 / length) * cross(along, cross(p.point, along))};
}

Simplex nearest_on_triangle(const Vertex& p, const Vertex& q, const Vertex& r) {
  const Vec normal = cross(q.point - p.point, r.point - p.point);
  const Vertex* ring[] = {&p, &q, &r, &p};
  Simplex best{{}, 0, {}};
  for (int k = 0; k < 3; ++k) {
    if (dot(cross(ring[k]->point, ring[k + 1]->point - ring[k]->point), normal) > 0) continue;
    const Simplex side = nearest_on_segment(*ring[k], *ring[k + 1]);
    if (!best.size || side.square() < best.square()) best = side;
  }
  return best.size ? best : Simplex{{p, q, r}, 3, (dot(p.point, normal) / dot(normal, normal)) * normal};
}

// The last vertex is the new one, so the nearest point is not on the face opposite it.
Simplex nearest_on_tetrahedron(const std::array<Vertex, 4>& v) {
  Simplex best{v, 4, {}};
  for (int k = 0; k < 3; ++k) {
    const Vertex &p = v[k], &q = v[(k + 1) % 3], &opposite = v[(k + 2) % 3];
    const Vec normal = cross(p.point - v[3].point, q.point - v[3].point);
    if (dot(normal, v[3].point) * dot(normal, opposite.point - v[3].point) < 0) continue;
    const Simplex side = nearest_on_triangle(p, q, v[3]);
    if (best.size == 4 || side.square() < best.square()) best = side;
  }
  return best;
}

Simplex grown(Simplex simplex, const Vertex& vertex) {
  auto& v = simplex.vertices;
  v[simplex.size] = vertex;
  return simplex.size == 1   ? nearest_on_segment(v[0], v[1])
         : simplex.size == 2 ? nearest_on_triangle(v[0], v[1], v[2])
                             : nearest_on_tetrahedron(v);
}

// A polytope inside the difference, which grows at its face that is nearest the origin, or that the origin is beyond.
class ExpandingPolytope {
 public:
  ExpandingPolytope(const ShapePair<double>& pair, const Simplex& start) : pair_(pair) {
    std::copy(start.vertices.begin(), start.vertices.end(), vertices_);
    count_ = std::clamp(start.size, 1, 3);
    if (count_ == 1) add_farthest({1, 0, 0});
    if (count_ == 2) add_farthest(tangent_to(unit(point(1) - point(0))));
    add_farthest(cross(point(1) - point(0), point(2) - point(0)));
    if (dot(cross(point(1) - point(0), point(2) - point(0)), point(3) - point(0)) > 0)
      std::swap(vertices_[0], vertices_[1]);
    add_face(0, 1, 2), add_face(0, 3, 1), add_face(1, 3, 2), add_face(2, 3, 0);
  }

  // The last face. Its `nearest` is the unit normal from a to b.
  Simplex expand() {
    const double tolerance = kProgress * (pair_.smaller + pair_.larger), enough = least_progress(pair_);
    Simplex best{{vertices_[0]}, 1, {0, 0, 1}};
    double least_depth = kUnbounded;
    while (face_count_ > 0) {
      const Face face =
          *std::min_element(faces_, faces_ + face_count_, [](auto& f, auto& g) { return f.depth < g.depth; });
      const Vertex next = lowest_along(pair_, -face.normal, vertices_[face.corners[0]]);
      const double depth = dot(next.point, face.normal);
      if (depth <= least_depth + tolerance) {
        least_depth = depth;
        best = {{vertices_[face.corners[0]], vertices_[face.corners[1]], vertices_[face.corners[2]]}, 3, -face.normal};
      }
      if (!(depth > face.depth + enough) || count_ == kMostVertices || !absorb(next, tolerance / 2)) break;
    }
    return best;
  }

 private:
  static constexpr int kMostVertices = 256, kMostFaces = 2 * kMostVertices;

  struct Face {
    int corners[3];
    Vec normal;  // outward
    double depth;
  };

  const Vec& point(int k) const { return vertices_[k].point; }

  // Of the two extreme vertices along a direction, the one that is farther from the first vertex.
  void add_farthest(const Vec& direction) {
    const Vertex low = lowest_along(pair_, direction, vertices_[0]),
                 high = lowest_along(pair_, -direction, vertices_[0]);
    vertices_[count_++] = dot(direction, point(0) - low.point) > dot(direction, high.point - point(0)) ? low : high;
  }

  void add_face(int p, int q, int r) {
    const Vec normal = unit(cross(point(q) - point(p), point(r) - point(p)));
    const double depth = dot(normal, point(p));
    faces_[face_count_++] = {{p, q, r}, normal, std::isfinite(depth) ? depth : kUnbounded};
  }

  // Replaces the faces that a vertex sees by a cone from it to their rim. False if there is no room.
  bool absorb(const Vertex& vertex, double tolerance) {
    std::pair<int, int> rim[kMostVertices];
    int edges = 0;
    for (int k = face_count_ - 1; k >= 0; --k) {
      const Face face = faces_[k];
      if (!(dot(face.normal, vertex.point) > face.depth + tolerance)) continue;
      faces_[k] = faces_[--face_count_];
      if (edges + 3 > kMostVertices) return false;
      for (int side = 0; side < 3; ++side) {
        const int from = face.corners[side], to = face.corners[(side + 1) % 3];
        auto* twin = std::find(rim, rim + edges, std::pair{to, from});
        twin == rim + edges ? rim[edges++] = {from, to} : * twin = rim[--edges];
      }
    }
    if (face_count_ + edges > kMostFaces) return false;
    vertices_[count_] = vertex;
    for (int k = 0; k < edges; ++k) add_face(rim[k].first, rim[k].second, count_);
    return ++count_, true;
  }

  const ShapePair<double>& pair_;
  int count_ = 0, face_count_ = 0;
  // In unions, so that they are not initialized.
  union {
    Vertex vertices_[kMostVertices];
  };
  union {
    Face faces_[kMostFaces];
  };
};

// Names the features of each shape that a simplex with this normal is made of.
Separation name_features(const ShapePair<double>& pair, const Simplex& simplex, const Vec& normal, bool is_apart) {
  if (pair.is_curved()) return refine(pair, normal);
  Feature a = simplex.vertices[0].a, b = simplex.vertices[0].b;
  bool spans_face = false;
  for (int k = 1; k < simplex.size; ++k) {
    for (auto [feature, vertex] : {std::pair{&a, simplex.vertices[k].a}, std::pair{&b, simplex.vertices[k].b}}) {
      if (vertex == feature->from || vertex == feature->to) continue;
      feature->is_edge() ? spans_face = true : feature->to = vertex;
    }
  }
  const double gap = dot(normal, lowest_along(pair, normal, simplex.vertices[0]).point);
  const double handicap = kFacePreference * pair.smaller;

  Separation face{{}, -kUnbounded};
  for (const Axis::Kind kind : {Axis::kFaceOfA, Axis::kFaceOfB}) {
    if (kind == Axis::kFaceOfB && pair.b.is_round()) break;
    const int index =
        kind == Axis::kFaceOfA ? facing_face(pair.a, a.from, normal) : facing_face(pair.b, b.from, -normal);
    Axis axis{kind, 0, 0, index, {}};
    axis.direction = normal_of(pair, axis);
    const Vertex lowest = lowest_along(pair, axis.direction, simplex.vertices[0]);
    axis.a = lowest.a, axis.b = lowest.b;
    if (dot(axis.direction, lowest.point) > face.gap + handicap) face = {axis, dot(axis.direction, lowest.point)};
  }
  if (spans_face || face.gap >= gap - handicap) return face;
  if (a.is_edge() && b.is_edge()) {
    if (norm(cross(unit(edge_of(pair.a, a)), unit(edge_of(pair.b, b)))) > kParallel)
      return {{Axis::kAcrossEdges, a, b, -1, normal}, gap};
    b = b.from;
  }
  return {{is_apart ? Axis::kBetweenFeatures : Axis::kArbitrary, a, b, -1, normal}, gap};
}

}  // namespace

Separation separate_polytopes(const ShapePair<double>& pair, double cutoff) {
  const double progress = least_progress(pair), touching = kTouching * pair.smaller + progress;
  Vertex last = lowest_along(pair, centre_of(pair.b) - centre_of(pair.a), {});
  Simplex simplex{{last}, 1, last.point};
  for (int iteration = 0; simplex.square() > touching * touching; ++iteration) {
    const double distance = sqrt(simplex.square());
    const Vec normal = (1 / distance) * simplex.nearest;
    last = lowest_along(pair, normal, last);
    const double bound = dot(normal, last.point);
    if (bound > cutoff) return {{}, bound};
    const Simplex next = distance - bound > progress ? grown(simplex, last) : simplex;
    if (!(next.square() < simplex.square()) || iteration == kMostIterations) {
      if (bound > 0) return name_features(pair, simplex, normal, true);
      break;
    }
    simplex = next;
  }
  const Simplex face = ExpandingPolytope(pair, simplex).expand();
  return name_features(pair, face, face.nearest, false);
}

}  // namespace robodiff::physics
