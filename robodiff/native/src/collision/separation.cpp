// Closed forms for the pairs that have one.
#include "collision/separation.hpp"

namespace robodiff::physics {
namespace {

// Of the smaller size. Cores that are nearer than this have no direction between them.
constexpr double kCoincident = 1e-12;

Separation from_plane(const ShapePair<double>& pair) {
  const Vec normal = pair.a.normal(0);
  const int lowest = support(pair.b, -normal);
  return {{Axis::kFaceOfA, 0, lowest, 0, normal},
          dot(normal, support_point(pair.b, -normal, lowest) - pair.a.position)};
}

// Rounding leaves a short offset far from square to an edge.
Vec square_to(const Vec& edge, const Vec& offset) { return vanishes(edge) ? offset : cross(edge, cross(offset, edge)); }

// Two points or segments. Each runs from -1 to 1 times its half-length, between its vertices 0 and 1.
Separation of_segments(const ShapePair<double>& pair) {
  const Vec u = pair.a.stretch.z * pair.a.rotation.column(2), w = pair.b.stretch.z * pair.b.rotation.column(2);
  const Vec between = pair.b.position - pair.a.position, along = pair.a.rotation.column(2);
  // With the common part taken out first, the product of nearly parallel segments stays square to both.
  const Vec across = cross(u, plus_scaled(w, -dot(w, along), along));
  const double uu = dot(u, u), ww = dot(w, w), uw = dot(u, w), ub = dot(u, between), wb = dot(w, between);
  const double parallel = pair.resolution->parallel;
  const bool is_skew = dot(across, across) > parallel * parallel * uu * ww;
  const auto ratio = [](double a, double b) { return b > 0 ? std::clamp(a / b, -1.0, 1.0) : -1.0; };
  double s = is_skew ? ratio(dot(cross(between, w), across), dot(across, across)) : -1;
  const double t = ratio(s * uw - wb, ww);
  if (abs(t) == 1) s = ratio(t * uw + ub, uu);

  const auto feature = [](double place) { return abs(place) < 1 ? Feature(0, 1) : Feature(place > 0); };
  const Vec offset = between + t * w - s * u;
  const double distance = norm(offset);
  Axis axis{Axis::kBetweenFeatures, feature(s), feature(t), -1, {}};
  if (axis.a.is_edge() && axis.b.is_edge())
    axis.kind = Axis::kAcrossEdges, axis.direction = unit(dot(across, offset) < 0 ? -across : across);
  else if (distance > kCoincident * pair.smaller)
    axis.direction = unit(square_to(axis.a.is_edge() ? u : axis.b.is_edge() ? w : Vec{}, offset));
  else
    axis.kind = Axis::kArbitrary, axis.direction = is_skew ? unit(across) : uu > 0 ? tangent_to(unit(u)) : Vec{0, 0, 1};
  return {axis, distance};
}

Separation box_and_point(const ShapePair<double>& pair) {
  const Vec local = pair.a.rotation.transposed_times(pair.b.position - pair.a.position);
  const Vec beyond = magnitudes(local) - pair.a.stretch;
  const int corner = corner_towards(local);
  int outside = 0, inside_axis = 0, farthest = 0;
  for (int k = 0; k < 3; ++k) {
    beyond[k] > kCoincident* pair.smaller ? ++outside : inside_axis = k;
    if (beyond[k] > beyond[farthest]) farthest = k;
  }
  if (outside <= 1) {
    const int face = 2 * farthest + (local[farthest] > 0);
    return {{Axis::kFaceOfA, corner, 0, face, pair.a.normal(face)}, beyond[farthest]};
  }
  Axis axis{Axis::kBetweenFeatures, {corner, outside == 2 ? corner ^ (1 << inside_axis) : corner}, 0, -1, {}};
  Vec offset;
  for (int k = 0; k < 3; ++k) offset[k] = outside == 2 && k == inside_axis ? 0 : std::copysign(beyond[k], local[k]);
  axis.direction = pair.a.rotation * unit(offset);
  return {axis, dot(axis.direction, pair.b.position - pair.a.vertex(corner))};
}

// The best of the fifteen separating axes of two boxes. In overlap that is the answer. Apart, it is a lower bound.
Separation best_box_axis(const ShapePair<double>& pair, double cutoff) {
  const auto &a = pair.a, &b = pair.b;
  const Mat axes_of_b = b.rotation.transposed() * a.rotation, spread = magnitudes(axes_of_b);  // rows in a's frame
  const Vec in_a = a.rotation.transposed_times(b.position - a.position), in_b = axes_of_b * in_a;
  const Vec gaps_a = magnitudes(in_a) - a.stretch - spread.transposed_times(b.stretch);
  const Vec gaps_b = magnitudes(in_b) - b.stretch - spread * a.stretch;
  const double handicap = pair.resolution->face_preference * pair.smaller;
  Separation best{{}, -kUnbounded};
  for (int k = 0; k < 3; ++k)
    if (gaps_a[k] > best.gap) best = {{Axis::kFaceOfA, 0, 0, 2 * k + (in_a[k] > 0), {}}, gaps_a[k]};
  for (int k = 0; k < 3; ++k)
    if (gaps_b[k] > best.gap + handicap) best = {{Axis::kFaceOfB, 0, 0, 2 * k + (in_b[k] < 0), {}}, gaps_b[k]};
  if (best.gap > cutoff) return best;
  best.axis.direction = normal_of(pair, best.axis);

  int edge_a = 0, edge_b = 0;
  for (int i = 0; i < 3; ++i) {
    for (int j = 0; j < 3; ++j) {
      const Vec across = cross(Mat::diagonal(1)[i], axes_of_b[j]);
      const double sine = norm(across), along = dot(across, in_a);
      const double gap =
          abs(along) - dot(magnitudes(across), a.stretch) - dot(magnitudes(axes_of_b * across), b.stretch);
      if (sine < pair.resolution->parallel || gap <= (best.gap + handicap) * sine) continue;
      best = {{Axis::kAcrossEdges, 0, 0, -1, a.rotation * (std::copysign(1 / sine, along) * across)}, gap / sine};
      edge_a = 1 << i, edge_b = 1 << j;
    }
  }
  const int on_a = support(a, best.axis.direction), on_b = support(b, -best.axis.direction);
  best.axis.a = {on_a & ~edge_a, on_a | edge_a}, best.axis.b = {on_b & ~edge_b, on_b | edge_b};
  return best;
}

// Whether the nearest vertex lies over the face that gave the axis, so that the bound is the distance.
bool lies_over_face(const ShapePair<double>& pair, const Axis& axis) {
  if (axis.kind > Axis::kFaceOfB) return false;
  const bool of_a = axis.kind == Axis::kFaceOfA;
  const Convex<double>& box = of_a ? pair.a : pair.b;
  const Vec vertex = of_a ? pair.b.vertex(axis.b.from) : pair.a.vertex(axis.a.from);
  Vec beyond = magnitudes(box.rotation.transposed_times(vertex - box.position)) - box.stretch;
  beyond[axis.face / 2] = 0;
  return max({beyond.x, beyond.y, beyond.z}) <= 0;
}

}  // namespace

Separation separate(const ShapePair<double>& pair, double cutoff, const Axis* near) {
  if (pair.a.type == kPlane) return from_plane(pair);
  if (pair.a.is_round()) return of_segments(pair);
  if (pair.a.type == kBox && pair.b.type == kSphere) return box_and_point(pair);
  if (pair.a.type == kBox && pair.b.type == kBox) {
    constexpr double kLeastForGjk = 10;  // times the distance at which it gives up
    const double touching = kLeastForGjk * pair.resolution->touching * pair.smaller;
    const Separation best = best_box_axis(pair, cutoff);
    if (best.gap > cutoff || best.gap <= touching || lies_over_face(pair, best.axis)) return best;
  }
  return separate_polytopes(pair, cutoff, near);
}

}  // namespace robodiff::physics
