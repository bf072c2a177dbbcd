// GJK and EPA only creep towards a curved shape's normal. From their rough one, each pair of nearby features gives an
// exact candidate. The gap along any direction is a lower bound on the signed distance, so the widest wins.
#include <array>
#include <utility>

#include "collision/separation.hpp"

namespace robodiff::physics {
namespace {

constexpr int kMostRounds = 3, kMostNewtonSteps = 8, kMostEdges = 4;
constexpr double kConverged = 1e-7;   // rad. The error after such a step is its square.
constexpr double kNearlyLevel = 0.3;  // the sine up to which an edge may be the nearest feature

// A shape's farthest vertex along a direction, and then the edges from it that are nearly square to that direction.
struct Nearby {
  Nearby(const Convex<double>& shape, const Vec& outward) {
    const int vertex = support(shape, outward);
    features[0] = vertex;
    if (shape.type == kEllipsoid || shape.type == kSphere) return;
    std::array<double, kMostEdges + 2> sines{};
    for (const int other : shape.hull->neighbours[vertex]) {
      const double sine = abs(dot(unit(edge_of(shape, {vertex, other})), outward));
      if (!(sine < kNearlyLevel)) continue;
      int place = size;
      for (; place > 1 && sines[place - 1] > sine; --place)
        sines[place] = sines[place - 1], features[place] = features[place - 1];
      sines[place] = sine, features[place] = {vertex, other}, size = min(size + 1, kMostEdges + 1);
    }
  }

  std::array<Feature, kMostEdges + 2> features;
  int size = 1;
};

// False if the features give no normal.
bool find_direction(const ShapePair<double>& pair, Axis& axis) {
  if (axis.kind == Axis::kAcrossEdges &&
      norm(cross(unit(edge_of(pair.a, axis.a)), unit(edge_of(pair.b, axis.b)))) < pair.resolution->parallel)
    return false;
  for (int step = 0; step < kMostNewtonSteps; ++step) {
    const Vec last = std::exchange(axis.direction, normal_of(pair, axis));
    const double turn = norm(axis.direction - last);
    if (axis.is_flat() || !(turn > kConverged)) return std::isfinite(turn);
  }
  return false;
}

}  // namespace

Separation refine(const ShapePair<double>& pair, const Vec& rough) {
  const double handicap = pair.resolution->face_preference * pair.smaller;
  Separation best{{Axis::kArbitrary, support(pair.a, rough), support(pair.b, -rough), -1, rough},
                  gap_along(pair, rough)};
  for (int round = 0; round < kMostRounds; ++round) {
    const Separation start = best;
    const auto consider = [&](Axis axis) {
      if (!find_direction(pair, axis)) return;
      const double gap = gap_along(pair, axis.direction);
      if (!(gap > best.gap + (best.axis.kind == Axis::kArbitrary ? -2 : 1) * handicap)) return;
      if (!axis.a.is_edge()) axis.a = support(pair.a, axis.direction, axis.a.from);
      if (!axis.b.is_edge()) axis.b = support(pair.b, -axis.direction, axis.b.from);
      best = {axis, gap};
    };
    const Vec normal = start.axis.direction;
    const Nearby of_a(pair.a, normal), of_b(pair.b, -normal);
    const int a = of_a.features[0].from, b = of_b.features[0].from;
    if (pair.a.has_faces()) consider({Axis::kFaceOfA, a, b, facing_face(pair.a, a, normal), normal});
    if (pair.b.has_faces()) consider({Axis::kFaceOfB, a, b, facing_face(pair.b, b, -normal), normal});
    for (int i = 1; i < of_a.size; ++i)
      for (int j = 1; j < of_b.size; ++j)
        consider({Axis::kAcrossEdges, of_a.features[i], of_b.features[j], -1, normal});
    for (int i = 1; i < of_a.size; ++i) consider({Axis::kBetweenFeatures, of_a.features[i], b, -1, normal});
    for (int j = 1; j < of_b.size; ++j) consider({Axis::kBetweenFeatures, a, of_b.features[j], -1, normal});
    consider({Axis::kBetweenFeatures, a, b, -1, normal});
    const bool has_same_vertices =
        support(pair.a, best.axis.direction, a) == a && support(pair.b, -best.axis.direction, b) == b;
    if (!(best.gap > start.gap + handicap) || (has_same_vertices && best.axis.kind != Axis::kArbitrary)) break;
  }
  return best;
}

}  // namespace robodiff::physics
