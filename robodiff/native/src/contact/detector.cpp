#include "contact/detector.hpp"

#include <utility>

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
  layout_ = &layout, in_ = &in, frames_ = &frames, twists_ = twists.data(), dt_ = in.dt(), precision_ = precision;
  const Vec gravity = vector_at(in[kGravity]);
  up_ = vanishes(gravity) ? Vec{} : -unit(gravity);
  contacts.clear(), swept.clear();
  widest_margin_ = 0;
  for (int pair = 0; in[kPairMargin] && pair < layout.geoms.pairs(); ++pair)
    widest_margin_ = max(widest_margin_, in[kPairMargin][pair]);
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
    const double margin = own.shape.type == kPlane ? kUnbounded : own.shape.radius + own.reach + widest_margin_ / 2;
    const Vec half = magnitudes(own.shape.rotation) * own.half_size + Vec{margin, margin, margin};
    boxes_[geom] = {own.centre, half};
  }
  const size_t known = contacts.size();
  for (const int pair : broad_phase_(geoms, boxes_)) {
    const double reach = geoms_[geoms.first(pair)].reach + geoms_[geoms.second(pair)].reach;
    // A longer reach may take in more of a height field.
    if (least_distance(pair) <= reach && (geoms.type[geoms.first(pair)] == kHeightField || !has(pair, known)))
      collide(pair, reach);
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

// The ground has no edges to turn round.
void Detector::smooth_normals(double kappa) {
  const Geoms& geoms = layout_->geoms;
  size_t count = 0;
  for (auto first = contacts.begin(), end = first; first != contacts.end(); first = end) {
    end = std::find_if(first, contacts.end(), [&](const Contact& other) { return other.pair != first->pair; });
    const Placed &a = geoms_[geoms.first(first->pair)], &b = geoms_[geoms.second(first->pair)];
    if (a.shape.type <= kHeightField || std::none_of(first, end, [](const Contact& c) { return c.is_constraint; }))
      continue;
    Encounter<double> pair(geoms, *frames_, first->pair, a.shape, b.shape, a.size, b.size, 0.0);
    pair.shapes.b.position += first->point.arm_a - pair.from_a - (first->point.arm_b - pair.from_b);  // its shift
    smoothed.resize(max(smoothed.size(), count + 1));
    if (!find_central_points_(pair.shapes, first->point.normal, kappa, smoothed[count])) continue;
    const Vec normal = smoothed_normal(pair.shapes, first->point.normal, Vec{}, smoothed[count]);
    for (auto contact = first; contact != end; ++contact) contact->point.normal = normal, contact->smoothed = count;
    ++count;
  }
}

// A lower bound, along the faces of the two bounding boxes.
double Detector::least_distance(int pair) const {
  const Placed &a = geoms_[layout_->geoms.first(pair)], &b = geoms_[layout_->geoms.second(pair)];
  const Vec between = b.centre - a.centre;
  const double radii = a.shape.radius + b.shape.radius + pair_margin(*in_, pair);
  if (a.shape.type == kPlane) {
    const Vec normal = a.shape.normal(0);
    return dot(normal, between) - dot(magnitudes(b.shape.rotation.transposed_times(normal)), b.half_size) - radii;
  }
  if (a.shape.is_round()) return norm(between) - a.size - b.size - pair_margin(*in_, pair);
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

void Detector::collide(int pair, double cutoff) {
  const Placed& a = geoms_[layout_->geoms.first(pair)];
  a.shape.type == kHeightField ? collide_with_terrain(pair, cutoff) : collide(pair, a.shape, a.size, -1, cutoff);
}

// With the parts that lie under the other geom, or within its reach of that.
void Detector::collide_with_terrain(int pair, double cutoff) {
  const Geoms& geoms = layout_->geoms;
  const Placed &a = geoms_[geoms.first(pair)], &b = geoms_[geoms.second(pair)];
  const Terrain& terrain = geoms.terrains[geoms.terrain[geoms.first(pair)]];
  const Vec inverse{1 / a.shape.stretch.x, 1 / a.shape.stretch.y, 1 / a.shape.stretch.z};
  const Vec centre =
      a.shape.rotation.transposed_times(b.centre - a.shape.position - frames_->origin(geoms.body[geoms.first(pair)]));
  const double beside = b.shape.radius + a.reach + b.reach + pair_margin(*in_, pair);
  const Vec half = magnitudes(a.shape.rotation.transposed() * b.shape.rotation) * b.half_size +
                   Vec{beside, beside, beside + max(cutoff - a.reach - b.reach, 0.0)};
  terrain.for_parts(entrywise(inverse, centre - half), entrywise(inverse, centre + half), [&](int part) {
    const Convex<double> shape = prism_.of(terrain, a.shape, part);
    collide(pair, shape, prism_.size, part, cutoff);
  });
}

void Detector::collide(int index, const Convex<double>& a, double size_a, int part, double cutoff) {
  const Placed& b = geoms_[layout_->geoms.second(index)];
  Encounter<double> pair(layout_->geoms, *frames_, index, a, b.shape, size_a, b.size, pair_margin(*in_, index));
  ShapePair<double>& shapes = pair.shapes;
  const double radii = shapes.a.radius + shapes.b.radius, graze = slop(shapes);
  const Separation start = separate(shapes, cutoff + radii);
  if (!(start.gap <= cutoff + radii)) return;
  const bool faces_neighbour = part >= 0 && !prism_.is_outward(shapes, start.axis);
  const double gap = start.gap - radii;
  Patch patch = find_patch_(shapes, start);
  Vec shift;
  const size_t known = swept.size();
  if (a.type != kPlane && gap > (faces_neighbour ? graze : -graze)) {
    const Vec path = pair.path(patch.points[patch.deepest].witness, start.axis.direction, twists_, dt_);
    if (gap + graze + kLookAhead * dot(start.axis.direction, path) < 0) {
      shift = follow_path(pair, start, path, patch);
    } else if (gap < graze) {
      prefer_level(shapes, patch);
    }
  }
  if (faces_neighbour && !(swept.size() > known && swept.back().hits)) {
    // Where a part of a height field faces the next, only a hit within the step counts, and else only its top.
    swept.resize(known), shapes.b.position -= std::exchange(shift, {});
    patch = patch_on_top(shapes);
  }
  for (const PatchPoint& point : patch)
    add({index,
         pair.body_a,
         pair.body_b,
         patch.axis,
         point.corner,
         swept.size() > known ? int(known) : -1,
         part,
         {pair, point.witness, patch.axis.direction, shift}},
        shapes.smaller);
}

// If the normal changes along the path, moves b to where it is taken, finds the patch there, and returns b's shift.
Vec Detector::follow_path(Encounter<double>& pair, const Separation& start, const Vec& path, Patch& patch) {
  ShapePair<double>& shapes = pair.shapes;
  const double graze = slop(shapes);
  const Sweep found = sweep(shapes, start, path, graze);
  if (start.axis.is_flat() && dot(start.axis.direction, found.separation.axis.direction) >= 1 - kSameNormal) return {};
  const Corner first = patch.points[patch.deepest].corner;
  const Vec from = std::exchange(shapes.b.position, plus_scaled(shapes.b.position, found.share, path));
  patch = find_patch_(shapes, found.separation);
  swept.push_back({start.axis, first, patch.points[patch.deepest].corner, found.share, graze, found.hits});
  shapes.b.position = from;
  const Vec shift = advance(pair, swept.back(), patch.axis, path);
  patch.axis.direction = normal_of(shapes, patch.axis);
  for (int k = 0; k < patch.size; ++k)
    patch.points[k].witness = witness_of(shapes, patch.points[k].corner, patch.axis.direction);
  return shift;
}

// At rest against a flush joint, two edges touch, and have a level normal as well as this one. The level one is right.
void Detector::prefer_level(const ShapePair<double>& shapes, Patch& patch) {
  if (!shapes.a.has_faces() || shapes.b.is_round() || vanishes(up_) || abs(dot(patch.axis.direction, up_)) >= 0.5)
    return;
  const double radii = shapes.a.radius + shapes.b.radius, graze = slop(shapes);
  for (const Vec& level : {up_, -up_}) {
    if (abs(gap_along(shapes, level) - radii) > graze) continue;
    const int on_a = support(shapes.a, level), face = facing_face(shapes.a, on_a, level);
    const Axis axis{Axis::kFaceOfA, on_a, support(shapes.b, -level), face, shapes.a.normal(face)};
    if (const double along = gap_along(shapes, axis.direction); along - radii > -graze)
      patch = find_patch_(shapes, {axis, along});
  }
}

// The points of b that lie over a prism's top, along that face's normal. There may be none.
Patch Detector::patch_on_top(const ShapePair<double>& shapes) {
  const Vec up = shapes.a.normal(0);
  Patch patch = find_patch_(shapes, {{Axis::kFaceOfA, 0, support(shapes.b, -up), 0, up}, kUnbounded});
  const auto is_beside = [&](const PatchPoint& point) {
    return !Prism::covers(shapes.a, point.witness.on_a, slop(shapes));
  };
  patch.size =
      std::remove_if(patch.points.begin(), patch.points.begin() + patch.size, is_beside) - patch.points.begin();
  return patch;
}

// Parts of a height field that share a vertex or an edge find the same points there.
void Detector::add(const Contact& contact, double smaller) {
  const auto is_same = [&](const Contact& other) {
    const Vec apart = other.point.arm_b - contact.point.arm_b;
    return other.pair == contact.pair && dot(apart, apart) < kSlop * kSlop * smaller * smaller &&
           dot(other.point.normal, contact.point.normal) > 1 - kSameNormal;
  };
  if (contact.part < 0 || std::none_of(contacts.begin(), contacts.end(), is_same)) contacts.push_back(contact);
}

// By insertion, which keeps the order within a pair and allocates nothing.
void Detector::sort_contacts(size_t known) {
  const auto by_pair = [](const Contact& a, const Contact& b) { return a.pair < b.pair; };
  for (auto next = contacts.begin() + known; next != contacts.end(); ++next)
    if (next != contacts.begin() && by_pair(*next, next[-1]))
      std::rotate(std::upper_bound(contacts.begin(), next, *next, by_pair), next, next + 1);
}

}  // namespace robodiff::physics
