// The direction in which two cores are farthest apart. The gap along it is their signed distance.
#pragma once

#include "collision/features.hpp"

namespace robodiff::physics {

struct Separation {
  Axis axis;
  double gap;        // between the cores
  double doubt = 0;  // by how much the search could not rule out a wider one
};

// If the gap is above `cutoff`, the search may end early, with a lower bound above it and no axis. `near` may
// be the pair's axis at a nearby pose, to start from.
Separation separate(const ShapePair<double>& pair, double cutoff = kUnbounded, const Axis* near = nullptr);

// For any two cores of which one has volume.
Separation separate_polytopes(const ShapePair<double>& pair, double cutoff, const Axis* near);

// For a pair with a cylinder or an ellipsoid, from a normal that is nearly right.
Separation refine(const ShapePair<double>& pair, const Vec& rough);

inline double gap_along(const ShapePair<double>& pair, const Vec& direction) {
  return dot(direction, support_point(pair.b, -direction, support(pair.b, -direction)) -
                            support_point(pair.a, direction, support(pair.a, direction)));
}

}  // namespace robodiff::physics
