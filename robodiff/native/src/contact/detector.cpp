#include "contact/detector.hpp"

#include "collision/sweep.hpp"

namespace robodiff::physics {
namespace {

// A geom's reach is this multiple of its travel, plus a step at this speed in m/s. If it goes farther, it is looked at
// again, so these only decide the cost.
constexpr double kReachPerTravel = 1.25, kReachSpeed = 0.25;
// An overlap of this share of the smaller shape's size, or of this many roundings of the lengths at hand, is a graze.
constexpr double kSlop = 1e-5, kSlopRoundings = 4;
// A pair is swept if its wall would be reached within this many steps, which allows for some acceleration.
constexpr double kLookAhead = 2;
// One less the cosine between two normals that are the same.
constexpr double kSameNormal = 1e-12;

}  // namespace

bool Detector::begin(const Layout& layout, const Inputs<double>& in, const Frames& frames,
                     const std::vector<Twist>& twists, double precision) {
  layout_ = &layout, frames_ = &frames, twists_ = twists.data(), dt_ = in.dt(), precision_ = precision;
  const Vec gravity = vector_at(in[kGravity]);
  up_ = vanishes(gravity) ? Vec{} : -unit(gravity);
  contacts.clear(), swept.clear();
  geoms_.resize(layout.geoms.type.size), boxes_.resize(layout.geoms.type.size);
  double sum = 0;
  for (const int geom : layout.geoms.colliders) {
    Placed& own = geoms_[geom];
    own.shape = place_geom(layout.geoms, in, frames, geom);
    own.centre = centre_of(own.shape) + frames.bodies[layout.geoms.body[geom]].origin;
    own.half_size = half_size_of(own.shape), own.size = norm(own.half_size) + own.shape.radius;
    own.reach = layout.tree.body_tree[layout.geoms.body[geom]] < 0
                    ? 0
                    : kReachPerTravel * travel(geom, twists) + dt_ * kReachSpeed;
    sum += dot(own.centre, own.centre) + own.shape.rotation.x.x + own.size + own.reach;
  }
  return std::isfinite(sum);
}

// The most that a point of its core moves.
double Detector::travel(int geom, const std::vector<Twist>& twists) const {
  const Placed& own = geoms_[geom];
  const Twist& twist = twists[layout_->geoms.body[geom]];
  return dt_ * (norm(twist.at(centre_of(own.shape))) + norm(twist.angular) * (own.size - own.shape.radius));
}

bool Detector::cover(const std::vector<Twist>& twists) {
  bool widened = false;
  for (const int geom : layout_->geoms.colliders) {
    const double needed = travel(geom, twists);
    if (needed > geoms_[geom].reach) geoms_[geom].reach = kReachPerTravel * needed, widened = true;
  }
  return widened;
}

void Detector::find_within_reach() {
  const Geoms& geoms = layout_->geoms;
  for (const int geom : geoms.colliders) {
    const Placed& own = geoms_[geom];
    const double margin = own.shape.type == kPlane ? kUnbounded : own.shape.radius + own.reach;
    const Vec half = magnitudes(own.shape.rotation) * own.half_size + Vec{margin, margin, margin};
    boxes_[geom] = {own.centre, half};
  }
  const size_t known = contacts.size();
  for (const int pair : broad_phase_(geoms, boxes_)) {
    const double reach = geoms_[geoms.first(pair)].reach + geoms_[geoms.second(pair)].reach;
    if (least_distance(pair) <= reach && !has(pair, known)) collide(pair, reach);
  }
  sort_contacts(known);
}

void Detector::find_nearest(int count) {
  if (!count) return;
  const size_t known = contacts.size();
  ranked_.clear(), nearest_.clear();
  for (int pair = 0; pair < layout_->geoms.pairs(); ++pair)
    if (!has(pair, known)) ranked_.push_back({-least_distance(pair), pair});
  std::make_heap(ranked_.begin(), ranked_.end());
  for (size_t seen = 0; !ranked_.empty(); ranked_.pop_back()) {
    for (; seen < contacts.size(); ++seen) {
      nearest_.push_back(contacts[seen].point.distance), std::push_heap(nearest_.begin(), nearest_.end());
      if (int(nearest_.size()) > count) std::pop_heap(nearest_.begin(), nearest_.end()), nearest_.pop_back();
    }
    const double cutoff = int(nearest_.size()) < count ? kUnbounded : nearest_.front();
    if (-ranked_.front().first > cutoff) break;
    collide(ranked_.front().second, cutoff);
    std::pop_heap(ranked_.begin(), ranked_.end());
  }
  sort_contacts(known);
}

// A lower bound, along the faces of the two bounding boxes.
double Detector::least_distance(int pair) const {
  const Placed &a = geoms_[layout_->geoms.first(pair)], &b = geoms_[layout_->geoms.second(pair)];
  const Vec between = b.centre - a.centre;
  const double radii = a.shape.radius + b.shape.radius;
  if (a.shape.type == kPlane) {
    const Vec normal = a.shape.normal(0);
    return dot(normal, between) - dot(magnitudes(b.shape.rotation.transposed_times(normal)), b.half_size) - radii;
  }
  if (a.shape.is_round()) return norm(between) - a.size - b.size;
  const Mat spread = magnitudes(a.shape.rotation.transposed() * b.shape.rotation);
  const Vec along_a = magnitudes(a.shape.rotation.transposed_times(between)) - a.half_size - spread * b.half_size;
  const Vec along_b =
      magnitudes(b.shape.rotation.transposed_times(between)) - b.half_size - spread.transposed_times(a.half_size);
  return max({along_a.x, along_a.y, along_a.z, along_b.x, along_b.y, along_b.z}) - radii;
}

bool Detector::has(int pair, size_t known) const {
  const auto end = contacts.begin() + known;
  const auto found = std::partition_point(contacts.begin(), end, [&](const Contact& c) { return c.pair < pair; });
  return found != end && found->pair == pair;
}

double Detector::slop(const ShapePair<double>& shapes) const {
  return kSlop * shapes.smaller + kSlopRoundings * precision_ * (shapes.larger + norm(shapes.origin));
}

void Detector::collide(int index, double cutoff) {
  const Placed &a = geoms_[layout_->geoms.first(index)], &b = geoms_[layout_->geoms.second(index)];
  Encounter<double> pair(layout_->geoms, *frames_, index, a.shape, b.shape, a.size, b.size);
  ShapePair<double>& shapes = pair.shapes;
  const double radii = a.shape.radius + b.shape.radius;
  const Separation start = separate(shapes, cutoff + radii);
  if (!(start.gap <= cutoff + radii)) return;
  Patch patch = find_patch_(shapes, start);

  Vec shift;
  int swept_index = -1;
  const double gap = start.gap - radii, graze = slop(shapes);
  if (a.shape.type != kPlane && gap > -graze) {
    const Vec normal = start.axis.direction, from = shapes.b.position;
    const PatchPoint deepest = patch.points[patch.deepest];
    const Vec path = pair.path(deepest.witness, normal, twists_, dt_);
    if (gap + graze + kLookAhead * dot(normal, path) < 0) {
      const Sweep found = sweep(shapes, start, path, graze);
      if (!start.axis.is_flat() || dot(normal, found.separation.axis.direction) < 1 - kSameNormal) {
        shapes.b.position = plus_scaled(from, found.share, path);
        patch = find_patch_(shapes, found.separation);
        swept_index = swept.size();
        swept.push_back(
            {start.axis, deepest.corner, patch.points[patch.deepest].corner, found.share, graze, found.hits});
        shapes.b.position = from;
        shift = advance(pair, swept.back(), patch.axis, path);
        patch.axis.direction = normal_of(shapes, patch.axis);
        for (int k = 0; k < patch.size; ++k)
          patch.points[k].witness = witness_of(shapes, patch.points[k].corner, patch.axis.direction);
      }
    } else if (gap < graze && !b.shape.is_round() && abs(dot(normal, up_)) < 0.5) {
      // At rest against a flush joint, two edges touch, and have a level normal as well as this one. The level one is
      // right.
      for (const Vec& level : {up_, -up_}) {
        if (vanishes(level) || abs(gap_along(shapes, level)) > graze) continue;
        const int on_a = support(shapes.a, level), face = facing_face(shapes.a, on_a, level);
        const Axis axis{Axis::kFaceOfA, on_a, support(shapes.b, -level), face, shapes.a.normal(face)};
        if (const double along = gap_along(shapes, axis.direction); along > -graze)
          patch = find_patch_(shapes, {axis, along});
      }
    }
  }
  for (const PatchPoint& point : patch)
    contacts.push_back({index,
                        pair.body_a,
                        pair.body_b,
                        patch.axis,
                        point.corner,
                        swept_index,
                        {pair, point.witness, patch.axis.direction, shift}});
}

// By insertion, which keeps the order within a pair and allocates nothing.
void Detector::sort_contacts(size_t known) {
  const auto by_pair = [](const Contact& a, const Contact& b) { return a.pair < b.pair; };
  for (auto next = contacts.begin() + known; next != contacts.end(); ++next)
    if (next != contacts.begin() && by_pair(*next, next[-1]))
      std::rotate(std::upper_bound(contacts.begin(), next, *next, by_pair), next, next + 1);
}

}  // namespace robodiff::physics
