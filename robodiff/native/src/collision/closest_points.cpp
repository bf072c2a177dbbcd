#include "collision/closest_points.hpp"

#include <tuple>

namespace robodiff::physics {
namespace {

// The outlines take in what lies within a tolerance of the farthest point, and may miss each other by as much. It
// starts at so many roundings of the lengths at hand, and grows by this factor until they meet.
constexpr double kRoundings = 16, kGrowth = 16;
// Of those lengths. A normal whose outlines miss by more, or whose gap is in doubt by more, is not the right one.
constexpr double kMostMiss = 1e-3, kMostDoubt = 1e-8;
constexpr int kDiscSides = 32, kDiscRounds = 64;
// Of a cylinder's core, from a vertex to the one that is a quarter turn on.
constexpr int kQuarterTurn = 8;

// The first point, the one farthest from it, and the one farthest from their line.
template <class PointAt>
Triangle spread(int count, const PointAt& point_at) {
  Triangle chosen{};
  const Vec first = point_at(0);
  for (int turn = 1; turn < min(count, 3); ++turn) {
    const Vec along = point_at(chosen[1]) - first;
    double most = 0;
    for (int k = 1; k < count; ++k) {
      if (turn == 2 && k == chosen[1]) continue;
      const Vec away = turn == 1 ? point_at(k) - first : cross(point_at(k) - first, along);
      if (dot(away, away) > most) most = dot(away, away), chosen[turn] = k;
    }
  }
  return chosen;
}

}  // namespace

Triangle spread_corners(const Convex<double>& shape, int face) {
  const Integers ring = shape.hull->face_vertices[face];
  const auto [p, q, r] = spread(ring.size, [&](int k) { return shape.vertex(ring[k]); });
  return {ring[p], ring[q], ring[r]};
}

ClosestPoints ClosestPointFinder::operator()(const ShapePair<double>& pair, const Separation& separation,
                                             double precision) {
  const Vec normal = separation.axis.direction;
  const int top_a = support(pair.a, normal, separation.axis.a.from);
  const int top_b = support(pair.b, -normal, separation.axis.b.from);
  const double scale = pair.smaller + pair.larger + abs(separation.gap);
  const bool on_plane = pair.a.type == kPlane;
  u_ = tangent_to(normal), v_ = cross(normal, u_);

  Spot middle{};
  double tolerance = kRoundings * precision * scale;
  for (;; tolerance *= kGrowth) {
    trace(pair.b, -normal, top_b, tolerance, b_);
    on_plane ? void(a_.is_disc = false) : trace(pair.a, normal, top_a, tolerance, a_);
    if (meet(pair, tolerance, middle)) break;
    if (!(tolerance < kGrowth * scale)) break;
  }

  const Vec on_a = middle.u * u_ + middle.v * v_ + dot(normal, support_point(pair.a, normal, top_a)) * normal;
  // Round a curved shape EPA cannot rule out every direction, when many are nearly as good.
  const bool is_certain = pair.is_curved() || separation.doubt <= max(kMostDoubt, kRoundings * precision) * scale;
  return {separation.axis,
          separation.gap,
          on_a,
          on_plane ? Triangle{0, 1, 2} : span_of(a_),
          span_of(b_),
          is_certain && tolerance <= kMostMiss * scale};
}

bool ClosestPointFinder::meet(const ShapePair<double>& pair, double growth, Spot& middle) {
  if (pair.a.type == kPlane) return middle = b_.ring[0], b_.is_disc || find_middle(b_.ring, b_.ring, growth, middle);
  // The polygons in two discs turn towards each other in turn.
  for (int round = 0; round < (a_.is_disc && b_.is_disc ? kDiscRounds : 1); ++round) {
    if (a_.is_disc) trace_disc(pair.a, b_.ring, a_);
    if (b_.is_disc) trace_disc(pair.b, a_.ring, b_);
    const bool a_has_more = a_.ring.size() >= b_.ring.size();
    if (find_middle(a_has_more ? b_.ring : a_.ring, a_has_more ? a_.ring : b_.ring, growth, middle)) return true;
  }
  return false;
}

// Of the part within `depth` of the farthest point. A disc gets only its centre.
void ClosestPointFinder::trace(const Convex<double>& shape, const Vec& outward, int top, double depth,
                               Outline& outline) {
  Ring& ring = outline.ring;
  const Vec farthest = support_point(shape, outward, top);
  ring.assign(1, spot(farthest, top)), outline.is_disc = false;
  if (shape.type == kSphere || shape.type == kEllipsoid) return;
  const Vec local = entrywise(shape.stretch, shape.rotation.transposed_times(outward));
  if (shape.type == kCylinder) {
    const Vec half = (top ? shape.stretch.z : -shape.stretch.z) * shape.rotation.column(2);
    outline.is_disc = 2 * sqrt(local.x * local.x + local.y * local.y) <= min(depth, abs(local.z));
    if (outline.is_disc) ring[0] = outline.centre = spot(shape.position + half, top);
    if (!outline.is_disc && 2 * abs(local.z) <= depth) ring.push_back(spot(farthest - 2.0 * half, !top));
    return;
  }

  const double level = dot(local, shape.hull->vertex(top)) - depth;
  is_listed_.resize(max<size_t>(is_listed_.size(), shape.hull->size()));
  is_listed_[top] = true;
  for (size_t k = 0; k < ring.size(); ++k)
    for (const int other : shape.hull->neighbours[ring[k].vertex])
      if (dot(local, shape.hull->vertex(other)) >= level && !std::exchange(is_listed_[other], true))
        ring.push_back(spot(shape.vertex(other), other));
  for (const Spot& own : ring) is_listed_[own.vertex] = false;
  if (ring.size() > 2) make_convex(ring);
}

// A polygon in a cylinder's cap, with a corner towards the nearest point of the other outline. So it meets that
// outline if the cap does.
void ClosestPointFinder::trace_disc(const Convex<double>& shape, const Ring& other, Outline& outline) const {
  const Spot centre = outline.centre;
  const Spot x = spot(shape.stretch.x * shape.rotation.column(0)), y = spot(shape.stretch.y * shape.rotation.column(1));
  const double area = x.u * y.v - x.v * y.u;
  const auto on_unit_disc = [&](const Spot& p) {
    const double u = p.u - centre.u, v = p.v - centre.v;
    return Vec{(u * y.v - v * y.u) / area, (v * x.u - u * x.v) / area, 0};
  };
  Vec nearest = on_unit_disc(other[0]);
  for (size_t k = 0; k < other.size(); ++k) {
    const Vec from = on_unit_disc(other[k]), along = on_unit_disc(other[(k + 1) % other.size()]) - from;
    if (vanishes(along)) continue;
    const Vec foot = plus_scaled(from, std::clamp(-dot(from, along) / dot(along, along), 0.0, 1.0), along);
    if (dot(foot, foot) < dot(nearest, nearest)) nearest = foot;
  }
  outline.ring.clear();
  for (int k = 0; k < kDiscSides; ++k) {
    const double angle = atan2(nearest.y, nearest.x) + std::copysign(2 * kPi * k / kDiscSides, area);
    outline.ring.push_back({centre.u + cos(angle) * x.u + sin(angle) * y.u,
                            centre.v + cos(angle) * x.v + sin(angle) * y.v, centre.vertex});
  }
}

// Andrew's monotone chain.
void ClosestPointFinder::make_convex(Ring& ring) {
  const auto turns_left = [](const Spot& p, const Spot& q, const Spot& r) {
    return (q.u - p.u) * (r.v - p.v) > (q.v - p.v) * (r.u - p.u);
  };
  if (ring.size() == 3) {
    if (turns_left(ring[0], ring[2], ring[1])) std::swap(ring[1], ring[2]);
    if (turns_left(ring[0], ring[1], ring[2])) return;
  }
  if (std::any_of(ring.begin(), ring.end(), [](const Spot& p) { return std::isnan(p.u + p.v); })) return;
  std::sort(ring.begin(), ring.end(), [](auto& p, auto& q) { return std::tie(p.u, p.v) < std::tie(q.u, q.v); });
  scratch_.clear();
  for (int half = 0; half < 2; ++half, std::reverse(ring.begin(), ring.end())) {
    const size_t floor = scratch_.size();
    for (const Spot& next : ring) {
      while (scratch_.size() > floor + 1 && !turns_left(scratch_.end()[-2], scratch_.back(), next)) scratch_.pop_back();
      scratch_.push_back(next);
    }
    scratch_.pop_back();
  }
  ring.swap(scratch_);
}

// The centroid of the boundary of what two outlines share, by Sutherland and Hodgman's clipping. False if that is
// nothing.
bool ClosestPointFinder::find_middle(const Ring& subject, const Ring& window, double growth, Spot& middle) {
  clipped_ = subject, middle = subject[0];
  for (size_t k = 0; k < max<size_t>(window.size(), 2) && !clipped_.empty(); ++k) {
    const Spot &from = window[k % window.size()], &to = window[(k + 1) % window.size()];
    const double u = to.u - from.u, v = to.v - from.v, length = sqrt(u * u + v * v);
    const double along_u = length > 0 ? u / length : k ? -1 : 1, along_v = length > 0 ? v / length : 0;
    clip(along_v, -along_u, from, growth);
    if (window.size() <= 2) clip(along_u, along_v, to, growth);
  }
  if (clipped_.empty()) return false;

  const Spot first = middle = clipped_[0];
  double total = 0, sum_u = 0, sum_v = 0;
  for (size_t k = 0; k < clipped_.size() && clipped_.size() > 1; ++k) {
    const Spot &p = clipped_[k], &q = clipped_[k + 1 < clipped_.size() ? k + 1 : 0];
    const double length = sqrt((q.u - p.u) * (q.u - p.u) + (q.v - p.v) * (q.v - p.v));
    total += length, sum_u += length * (0.5 * (p.u + q.u) - first.u), sum_v += length * (0.5 * (p.v + q.v) - first.v);
  }
  if (total > 0) middle.u += sum_u / total, middle.v += sum_v / total;
  return true;
}

// Keeps what lies no farther along a unit direction than a point, give or take `growth`.
void ClosestPointFinder::clip(double along_u, double along_v, const Spot& on_line, double growth) {
  const auto beyond = [&](const Spot& p) { return along_u * (p.u - on_line.u) + along_v * (p.v - on_line.v) - growth; };
  if (std::all_of(clipped_.begin(), clipped_.end(), [&](const Spot& p) { return beyond(p) <= 0; })) return;
  scratch_.clear();
  Spot p = clipped_.back();
  for (const Spot& q : clipped_) {
    const double of_p = beyond(p), of_q = beyond(q);
    if ((of_p <= 0) != (of_q <= 0)) {
      const double share = of_p / (of_p - of_q);
      scratch_.push_back({p.u + share * (q.u - p.u), p.v + share * (q.v - p.v), 0});
    }
    if (of_q <= 0) scratch_.push_back(q);
    p = q;
  }
  clipped_.swap(scratch_);
}

Triangle ClosestPointFinder::span_of(const Outline& outline) {
  const Ring& ring = outline.ring;
  if (const int top = ring[0].vertex; outline.is_disc) return {top, top + kQuarterTurn, top + 2 * kQuarterTurn};
  const auto [p, q, r] = spread(ring.size(), [&](int k) { return Vec{ring[k].u, ring[k].v, 0}; });
  return {ring[p].vertex, ring[q].vertex, ring[r].vertex};
}

}  // namespace robodiff::physics
