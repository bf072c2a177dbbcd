// The faces of a large hull whose planes pass nearest a point of it. Smoothing looks at those alone.
#pragma once

#include <utility>

#include "collision/convex.hpp"

namespace robodiff::physics {

// A hull with no more faces than this is smoothed over all of them.
constexpr int kNearbyFaces = 24;

// Faces are ranked by their relative slack: the point's distance from their plane, over that of the hull's inner point.
// That is linear on the polar polytope, so a best-first walk from face to face finds them in order.
class NearbyFaces {
 public:
  struct Ranked {
    double slack;
    int face;
  };

  // The first kNearbyFaces + 1. `point` is before the stretch, and lies on a face that has this vertex.
  const std::vector<Ranked>& operator()(const Hull& hull, const Vec& point, int vertex) {
    has_face_.assign(hull.faces(), false), has_vertex_.assign(hull.size(), false);
    queue_.clear(), found_.clear();
    const auto reach = [&](int corner) {
      if (std::exchange(has_vertex_[corner], true)) return;
      const Vec from_point = hull.vertex(corner) - point, from_inside = hull.vertex(corner) - hull.inner_point();
      for (const int face : hull.vertex_faces[corner]) {
        if (std::exchange(has_face_[face], true)) continue;
        queue_.push_back({dot(hull.normal(face), from_point) / dot(hull.normal(face), from_inside), face});
      }
    };
    reach(vertex);
    while (!queue_.empty() && found_.size() <= kNearbyFaces) {
      // The frontier is so short that a scan with no branch beats a heap.
      size_t best = 0;
      double least = kUnbounded;
      for (size_t k = 0; k < queue_.size(); ++k)
        best ^= (best ^ k) & -size_t(queue_[k].slack < least), least = min(least, queue_[k].slack);
      found_.push_back(queue_[best]), queue_[best] = queue_.back(), queue_.pop_back();
      for (const int corner : hull.face_vertices[found_.back().face]) reach(corner);
    }
    return found_;
  }

 private:
  std::vector<char> has_face_, has_vertex_;
  std::vector<Ranked> queue_, found_;
};

}  // namespace robodiff::physics
