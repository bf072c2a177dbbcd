// The point of the difference of two cores that is nearest the origin: by Gilbert, Johnson and Keerthi's method if they
// are apart, and by EPA if they touch or overlap.
#include "collision/epa.hpp"
#include "collision/predicates.hpp"
#include "collision/separation.hpp"

namespace robodiff::physics {
namespace {

constexpr int kMostIterations = 100, kMostStalls = 6;

// Each of these keeps only the vertices that span the point nearest the origin.
Simplex nearest_on_segment(const Vertex& p, const Vertex& q) {
  const Vec along = q.point - p.point;
  const double place = -dot(p.point, along), length = dot(along, along);
  if (place <= 0) return {{p}, 1, p.point};
  if (place >= length) return {{q}, 1, q.point};
  return {{p, q}, 2, (1 / length) * cross(along, cross(p.point, along))};
}

Simplex nearest_on_triangle(const Vertex& p, const Vertex& q, const Vertex& r) {
  const Vec normal = triangle_normal(p.point, q.point, r.point);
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
    const Vec normal = triangle_normal(v[3].point, p.point, q.point);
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
  const double handicap = pair.resolution->face_preference * pair.smaller;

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
  if (face.gap >= gap - handicap || (spans_face && pair.resolution->trusts_faces)) return face;
  if (spans_face) return {{Axis::kArbitrary, a, b, -1, normal}, gap};
  if (a.is_edge() && b.is_edge()) {
    if (norm(cross(unit(edge_of(pair.a, a)), unit(edge_of(pair.b, b)))) > pair.resolution->parallel)
      return {{Axis::kAcrossEdges, a, b, -1, normal}, gap};
    b = b.from;
  }
  return {{is_apart ? Axis::kBetweenFeatures : Axis::kArbitrary, a, b, -1, normal}, gap};
}

// Enough for a distance, if the normal is known to be the best.
Separation unnamed(const Vertex& lowest, const Vec& normal) {
  return {{Axis::kArbitrary, lowest.a, lowest.b, -1, normal}, dot(normal, lowest.point)};
}

}  // namespace

Separation separate_polytopes(const ShapePair<double>& pair, double cutoff, const Axis* near) {
  const double progress = least_progress(pair), touching = pair.resolution->touching * pair.smaller + progress;
  const bool needs_names = pair.resolution->trusts_faces || pair.is_curved();
  Vertex last = near ? lowest_along(pair, near->direction, {{}, near->a.from, near->b.from})
                     : lowest_along(pair, centre_of(pair.b) - centre_of(pair.a), {});
  Simplex simplex{{last}, 1, last.point};
  for (int iteration = 0, stalls = 0; simplex.square() > touching * touching; ++iteration) {
    const double distance = sqrt(simplex.square());
    const Vec normal = (1 / distance) * simplex.nearest;
    last = lowest_along(pair, normal, last);
    const double bound = dot(normal, last.point);
    if (bound > cutoff) return {{}, bound};
    const bool has_converged = distance - bound <= progress;
    if (has_converged && !needs_names) return unnamed(last, normal);
    const Simplex next = has_converged ? simplex : grown(simplex, last);
    // Across a face that is nearly square to the normal, a step gains less than the rounding, but leads on.
    stalls += !(next.square() < simplex.square());
    const bool is_worse = !(next.square() <= (distance + progress) * (distance + progress));
    if (has_converged || is_worse || stalls > kMostStalls || iteration == kMostIterations) {
      if (bound <= 0) break;
      Separation found = name_features(pair, simplex, normal, true);
      return found.doubt = distance - found.gap, found;
    }
    simplex = next;
  }
  thread_local ExpandingPolytope expand;
  const auto [face, doubt] = expand(pair, simplex);
  if (doubt <= progress && !needs_names)
    return unnamed(lowest_along(pair, face.nearest, face.vertices[0]), face.nearest);
  Separation found = name_features(pair, face, face.nearest, false);
  return found.doubt = doubt, found;
}

}  // namespace robodiff::physics
