// The direction in which two cores are farthest apart. The gap along it is their signed distance.
#pragma once

#include "collision/features.hpp"

namespace robodiff::physics {

struct Separation {
  Axis axis;
  double gap;  // between the cores
};

// If the gap is above `cutoff`, the search may end early, with a lower bound above it and no axis.
Separation separate(const ShapePair<double>& pair, double cutoff = kUnbounded);

// For any two cores of which one has volume.
Separation separate_polytopes(const ShapePair<double>& pair, double cutoff);

// For a pair with a cylinder or an ellipsoid, from a normal that is nearly right.
Separation refine(const ShapePair<double>& pair, const Vec& rough);

inline double gap_along(const ShapePair<double>& pair, const Vec& direction) {
  return dot(direction, support_point(pair.b, -direction, support(pair.b, -direction)) -
                            support_point(pair.a, direction, support(pair.a, direction)));
}

// A face is preferred to other features whose gap is greater by less than this share of the size, because its normal
// has the tamest derivative.
constexpr double kFacePreference = 1e-10;
// The sine below which two edges are parallel.
constexpr double kParallel = 1e-6;

}  // namespace robodiff::physics
