// When in a step two shapes meet, if they keep their velocities. contact/sweep.py is the same search in JAX.
//
// Every direction gives a wall that two convex shapes cannot pass through. The present normal's would stop bodies that
// pass each other, and push those that meet the wrong way. So b is moved along its path, and the normal is taken there.
// The distance is a convex function of the share of the path, and each wall is a tangent to that function.
#pragma once

#include "collision/separation.hpp"

namespace robodiff::physics {

struct Sweep {
  double share;  // of the path
  bool hits;
  Separation separation;  // at that place
};

// `start` is the separation before b moves by `path`. Only an overlap deeper than `slop` is a hit, so that what slides
// over a flush joint does not trip.
inline Sweep sweep(const ShapePair<double>& pair, const Separation& start, const Vec& path, double slop) {
  constexpr int kMostIterations = 24;
  constexpr double kConverged = 1e-3;  // of the slop; a Newton step follows
  ShapePair<double> moved = pair;
  const auto at = [&](double share) {
    moved.b.position = plus_scaled(pair.b.position, share, path);
    return Sweep{share, false, separate(moved)};
  };
  const auto room = [&](const Sweep& s) { return s.separation.gap - pair.a.radius - pair.b.radius + slop; };
  const auto slope = [&](const Sweep& s) { return dot(s.separation.axis.direction, path); };
  const auto room_at = [&](const Sweep& s, double share) { return room(s) + (share - s.share) * slope(s); };

  // Newton's method from the left never passes the first root.
  Sweep now{0, false, start};
  for (int iteration = 0; room_at(now, 1) < 0; ++iteration) {
    if (!(slope(now) < 0)) return now;
    if (room(now) <= kConverged * slop || iteration == kMostIterations) return {now.share, true, now.separation};
    now = at(now.share - room(now) / slope(now));
  }
  // They miss. Any wall that is clear of both ends of the path will do, and bisection finds one whose place is
  // constant.
  now = at(1);
  double step = 0.5;
  for (int iteration = 0; iteration < kMostIterations && min(room_at(now, 0), room_at(now, 1)) < 0;
       ++iteration, step /= 2)
    now = at(now.share + (slope(now) > 0 || now.share == 1 ? -step : step));
  return now;
}

}  // namespace robodiff::physics
