#include "ik/proximity.hpp"

namespace robodiff::physics {

Proximity::Proximity(const Geoms& geoms, const Inputs<double>& in, const Frames& frames)
    : pairs(geoms.pairs()), geoms_(geoms), in_(in), frames_(frames), placed_(geoms.type.size) {
  for (int k = 0; k < geoms.pairs(); ++k) pairs[k].a = geoms.first(k), pairs[k].b = geoms.second(k);
}

bool Proximity::update() {
  bool is_valid = true;
  for (const int geom : geoms_.colliders) {
    Placed now{{geoms_, in_, frames_, geom}};
    const Mat turn = now.shape.rotation - placed_[geom].shape.rotation;
    // For rotations, the Frobenius norm of the difference is root two times its 2-norm. A plane has no end.
    const double chord = sqrt((dot(turn.x, turn.x) + dot(turn.y, turn.y) + dot(turn.z, turn.z)) / 2);
    const bool is_unbounded = !is_placed_ || (now.shape.type == kPlane && chord > 0);
    now.travel = is_unbounded ? kUnbounded : norm(now.centre - placed_[geom].centre) + chord * now.size;
    placed_[geom] = now, is_valid &= now.is_valid();
  }
  for (Pair& pair : pairs) {
    const double travel = placed_[pair.a].travel + placed_[pair.b].travel;
    pair.bound -= travel, pair.is_exact &= travel == 0;
  }
  if (!(is_placed_ = is_valid)) {
    placed_.assign(placed_.size(), {});
    for (Pair& pair : pairs) pair = {pair.a, pair.b};
  }
  return is_placed_;
}

bool Proximity::is_within(int index, double distance) {
  Pair& pair = pairs[index];
  if (pair.is_exact || pair.bound >= distance) return pair.bound < distance;
  const Placed &a = placed_[pair.a], &b = placed_[pair.b];
  const double radii = a.shape.radius + b.shape.radius;
  if (a.shape.type != kPlane && (pair.bound = norm(b.centre - a.centre) - a.size - b.size - radii) >= distance)
    return false;
  if (Axis& axis = pair.separation.axis; pair.has_axis) {
    const Vec normal = a.shape.rotation * axis.direction;
    const int on_a = support(a.shape, normal, axis.a.from), on_b = support(b.shape, -normal, axis.b.from);
    axis.a = on_a, axis.b = on_b;
    pair.bound = dot(normal, support_point(b.shape, -normal, on_b) - support_point(a.shape, normal, on_a)) - radii;
    if (pair.bound >= distance) return false;
  }
  return measure(index).bound < distance;
}

ShapePair<double> Proximity::shapes_of(const Pair& pair) const {
  return pair_of(placed_[pair.a], placed_[pair.b], kForPatches);
}

const Proximity::Pair& Proximity::measure(int index) {
  Pair& pair = pairs[index];
  if (std::exchange(pair.is_exact, true)) return pair;
  const ShapePair<double> shapes = shapes_of(pair);
  Axis near = pair.separation.axis;
  near.direction = shapes.a.rotation * near.direction;
  pair.separation = separate(shapes, kUnbounded, std::exchange(pair.has_axis, true) ? &near : nullptr);
  pair.separation.axis.direction = shapes.a.rotation.transposed_times(pair.separation.axis.direction);
  pair.bound = pair.separation.gap - shapes.a.radius - shapes.b.radius;
  return pair;
}

Proximity::Touch Proximity::touch(int index) {
  const ShapePair<double> shapes = shapes_of(pairs[index]);
  Separation separation = measure(index).separation;
  Touch found{separation.axis.direction = shapes.a.rotation * separation.axis.direction};
  for (const auto& [corner, witness] : find_patch_(shapes, separation)) {
    found.points[found.size] = shapes.origin + witness.on_a;
    found.distances[found.size++] = max(witness.gap, separation.gap) - shapes.a.radius - shapes.b.radius;
  }
  return found;
}

void Proximity::expect(const std::vector<Twist>& twists) {
  twists_ = twists.data();
  for (const int geom : geoms_.colliders) {
    Placed& own = placed_[geom];
    const Twist& twist = twists[geoms_.body[geom]];
    const bool is_unbounded = own.shape.type == kPlane && !vanishes(twist.angular);
    own.travel = is_unbounded
                     ? kUnbounded
                     : norm(twist.at(own.centre - frames_.origin(geoms_.body[geom]))) + norm(twist.angular) * own.size;
  }
}

Vec Proximity::relative_velocity(const Pair& pair, const Vec& point) const {
  const int a = geoms_.body[pair.a], b = geoms_.body[pair.b];
  return twists_[b].at(point - frames_.origin(b)) - twists_[a].at(point - frames_.origin(a));
}

bool Proximity::closes(int index, double share, double distance) {
  const Pair& pair = pairs[index];
  const Placed &a = placed_[pair.a], &b = placed_[pair.b];
  if (a.travel + b.travel <= share * (pair.bound - distance)) return false;
  const Placed& small = a.size < b.size && a.shape.type != kPlane ? a : b;
  const double travel = norm(relative_velocity(pair, small.centre)) +
                        small.size * norm(twists_[geoms_.body[pair.b]].angular - twists_[geoms_.body[pair.a]].angular);
  if (!is_within(index, distance + travel / share)) return false;
  const Touch found = touch(index);
  for (int k = 0; k < found.size; ++k)
    if (-dot(found.normal, relative_velocity(pair, found.points[k])) > share * (found.distances[k] - distance))
      return true;
  return false;
}

}  // namespace robodiff::physics
