// The Minkowski difference B - A of two cores, as GJK and EPA probe it. Its point nearest the origin gives their signed
// distance.
#pragma once

#include <array>
#include <utility>

#include "collision/convex.hpp"

namespace robodiff::physics {

struct Vertex {
  Vec point;
  int a, b;
};

// The vertex that is least along a direction.
inline Vertex lowest_along(const ShapePair<double>& pair, const Vec& direction, const Vertex& from) {
  const int a = support(pair.a, direction, from.a), b = support(pair.b, -direction, from.b);
  return {support_point(pair.b, -direction, b) - support_point(pair.a, direction, a), a, b};
}

struct Simplex {
  std::array<Vertex, 4> vertices;
  int size;
  Vec nearest;

  double square() const { return dot(nearest, nearest); }
};

inline double least_progress(const ShapePair<double>& pair) {
  const Resolution& fine = *pair.resolution;
  return fine.progress * (pair.smaller + pair.larger) + (pair.is_curved() ? fine.rough_progress * pair.smaller : 0);
}

}  // namespace robodiff::physics
