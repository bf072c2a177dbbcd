// The distances of a robot's pairs as it moves in small steps. Most questions need only a lower bound, and so get the
// cheapest that answers them: the last one less the geoms' travel, then the gap along the last normal, and then GJK.
#pragma once

#include <utility>

#include "collision/geoms.hpp"
#include "collision/patch.hpp"

namespace robodiff::physics {

class Proximity {
 public:
  struct Pair {
    int a, b;
    double bound = -kUnbounded;  // on the distance, which it is if `is_exact`
    bool is_exact = false, has_axis = false;
    Separation separation;  // its direction is in a's frame
  };
  // Up to four points, so that a flat face cannot rock about the closest. In the world's frame.
  struct Touch {
    Vec normal, points[4];
    double distances[4];
    int size;
  };

  Proximity(const Geoms& geoms, const Inputs<double>& in, const Frames& frames);

  // Follows the frames. False if a place is not finite.
  bool update();

  // Whether a pair is nearer than this. If so, its bound is exact.
  bool is_within(int pair, double distance);
  Touch touch(int pair);

  // A move of the bodies by these twists, about which the next two tell.
  void expect(const std::vector<Twist>& twists);
  // Whether it takes a pair, to first order, by more than a share of the way to a distance.
  bool closes(int pair, double share, double distance);

  std::vector<Pair> pairs;

 private:
  struct Placed : WorldGeom {
    double travel;
  };

  ShapePair<double> shapes_of(const Pair& pair) const;
  const Pair& measure(int pair);
  Vec relative_velocity(const Pair& pair, const Vec& point) const;

  const Geoms& geoms_;
  const Inputs<double>& in_;
  const Frames& frames_;
  const Twist* twists_;
  std::vector<Placed> placed_;
  bool is_placed_ = false;
  PatchFinder find_patch_;
};

}  // namespace robodiff::physics
