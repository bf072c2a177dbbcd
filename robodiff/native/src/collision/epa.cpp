#include "collision/epa.hpp"

#include "collision/predicates.hpp"

namespace robodiff::physics {

ExpandingPolytope::Result ExpandingPolytope::operator()(const ShapePair<double>& pair, const Simplex& start) {
  const Result found = expand(pair, start);
  // GJK's last triangle may have no area.
  return found.doubt <= unsure_ + least_progress(pair) || vertices_.size() >= kFewVertices
             ? found
             : expand(pair, {{start.vertices[0]}, 1, {}});
}

ExpandingPolytope::Result ExpandingPolytope::expand(const ShapePair<double>& pair, const Simplex& start) {
  const size_t room = kFewVertices + kRoomPerVertex * size_t(pair.a.hull->size() + pair.b.hull->size());
  const double tolerance = pair.resolution->progress * (pair.smaller + pair.larger), enough = least_progress(pair);
  unsure_ = kUnsureRoundings * std::numeric_limits<double>::epsilon() * (pair.smaller + pair.larger);
  begin(pair, start);
  Result best{{{vertices_[0]}, 1, {0, 0, 1}}, kUnbounded};
  while (!queue_.empty()) {
    std::pop_heap(queue_.begin(), queue_.end());
    const int index = queue_.back().second;
    queue_.pop_back();
    const Face& face = faces_[index];
    if (face.is_replaced) continue;
    const Vertex next = lowest_along(pair, -face.normal, vertices_[face.corners[0]]);
    const double depth = dot(next.point, face.normal);
    if (depth <= least_depth_ + tolerance) {
      least_depth_ = depth;
      best.face = {
          {vertices_[face.corners[0]], vertices_[face.corners[1]], vertices_[face.corners[2]]}, 3, -face.normal};
    }
    best.doubt = least_depth_ - face.depth;
    if (!(depth > face.depth + enough) || vertices_.size() == room || !absorb(next, index)) break;
  }
  return best;
}

// Completes a tetrahedron.
void ExpandingPolytope::begin(const ShapePair<double>& pair, const Simplex& start) {
  vertices_.clear(), faces_.clear(), queue_.clear(), least_depth_ = kUnbounded;
  for (int k = 0; k < std::clamp(start.size, 1, 3); ++k) vertices_.push_back({start.vertices[k], 0});
  // Of the two extreme vertices along a direction, the one that is farther from the first vertex.
  const auto add_farthest = [&](const Vec& direction) {
    const Vertex low = lowest_along(pair, direction, vertices_[0]), high = lowest_along(pair, -direction, vertices_[0]);
    vertices_.push_back({dot(direction, point(0) - low.point) > dot(direction, high.point - point(0)) ? low : high, 0});
  };
  if (vertices_.size() == 1) add_farthest({1, 0, 0});
  if (vertices_.size() == 2) add_farthest(tangent_to(unit(point(1) - point(0))));
  const Vec normal = triangle_normal(point(0), point(1), point(2));
  if (vanishes(normal)) return;
  add_farthest(normal);
  if (dot(normal, point(3) - point(0)) > 0) std::swap(vertices_[0], vertices_[1]);
  add_face(0, 1, 2, {1, 2, 3}), add_face(0, 3, 1, {3, 2, 0});
  add_face(1, 3, 2, {1, 3, 0}), add_face(2, 3, 0, {2, 1, 0});
}

void ExpandingPolytope::add_face(int p, int q, int r, std::array<int, 3> beyond) {
  const Vec normal = unit(triangle_normal(point(p), point(q), point(r)));
  const double depth = dot(normal, point(p));
  // One that is deeper than a known way out will never be the nearest.
  if (depth <= least_depth_ + unsure_)
    queue_.push_back({-depth, faces_.size()}), std::push_heap(queue_.begin(), queue_.end());
  faces_.push_back({{p, q, r}, {beyond[0], beyond[1], beyond[2]}, normal, depth, false});
}

// Any tolerance here would let the polytope fold where faces are nearly coplanar.
bool ExpandingPolytope::sees(const Vertex& vertex, const Face& face) const {
  const double height = dot(face.normal, vertex.point) - face.depth;
  const auto [p, q, r] = face.corners;
  return abs(height) > unsure_ ? height > 0 : is_above(point(p), point(q), point(r), vertex.point);
}

// Replaces the faces that a vertex sees, round one of them, by a cone from it to their rim. False if rounding has left
// that rim no simple loop.
bool ExpandingPolytope::absorb(const Vertex& vertex, int seen) {
  rim_.clear(), pending_.assign(1, seen);
  faces_[seen].is_replaced = true;
  while (!pending_.empty()) {
    const Face& face = faces_[pending_.back()];
    pending_.pop_back();
    for (int side = 0; side < 3; ++side) {
      Face& other = faces_[face.beyond[side]];
      if (other.is_replaced) continue;
      if (!sees(vertex, other))
        rim_.push_back({face.corners[side], face.corners[(side + 1) % 3], face.beyond[side]});
      else
        other.is_replaced = true, pending_.push_back(face.beyond[side]);
    }
  }

  const int apex = vertices_.size(), first = faces_.size();
  vertices_.push_back({vertex, 0});
  for (const RimEdge& edge : rim_) {
    if (std::exchange(vertices_[edge.from].new_face, faces_.size()) >= first) return false;
    Face& outer = faces_[edge.outer];
    for (int side = 0; side < 3; ++side)
      if (outer.corners[side] == edge.to) outer.beyond[side] = faces_.size();
    add_face(edge.from, edge.to, apex, {edge.outer});
  }
  for (int face = first; face < int(faces_.size()); ++face) {
    const int next = vertices_[faces_[face].corners[1]].new_face;
    faces_[face].beyond[1] = next, faces_[next].beyond[2] = face;
  }
  return !rim_.empty();
}

}  // namespace robodiff::physics
