// Each law of contact as a projection: impulse = P(impulse - rho speed). contact/friction_cone.py is the same in JAX.
//
// With k = rho kappa above zero, P is the proximal map of a logarithmic barrier instead. At its fixed point each slack
// times its multiplier is kappa, whatever rho is.
#pragma once

#include "linalg/vector3.hpp"

namespace robodiff::physics {

// A projection's value, and its slopes in the argument, in the bounds and in k.
struct Projection {
  double value, slope, by_lower, by_upper, by_smoothing;
};

// On the numbers from zero up:  p (p - z) = k.
inline Projection project_on_ray(double z, double k) {
  if (k == 0) return z > 0 ? Projection{z, 1, 0, 0, 0} : Projection{0, 0, 1, 0, 0};
  const double root = sqrt(z * z + 4 * k), p = z > 0 ? (z + root) / 2 : 2 * k / (root - z);
  return {p, p / root, 1 - p / root, 0, 1 / root};
}

// A length a >= 0 on [0, r]:  p + 2 k p / (r^2 - p^2) = a.
inline Projection project_length(double a, double r, double k) {
  constexpr double kNegligibleRadius = 1e-60;  // its fourth power must not underflow
  if (k == 0) return a < r ? Projection{a, 1, 0, 0, 0} : Projection{r, 0, 0, 1, 0};
  if (r < kNegligibleRadius) return {};
  // The left side is convex, so Newton's method falls to the root from this upper bound.
  constexpr int kIterations = 5;
  const double give = k / r;
  double p = min(r, 2 * a * r / (a + r + give + sqrt((a - r) * (a - r) + give * (give + 2 * (a + r)))));
  for (int iteration = 0;; ++iteration) {
    const double room = (r - p) * (r + p), inverse = 1 / (room * room + 2 * k * (r * r + p * p));
    if (iteration == kIterations)
      return {p, room * room * inverse, 0, 4 * k * p * r * inverse, -2 * p * room * inverse};
    p -= room * ((p - a) * room + 2 * k * p) * inverse;
  }
}

// Either bound may be infinite.
inline Projection project_on_interval(double z, double lower, double upper, double k) {
  if (k == 0)
    return z <= lower   ? Projection{lower, 0, 1, 0, 0}
           : z >= upper ? Projection{upper, 0, 0, 1, 0}
                        : Projection{z, 1, 0, 0, 0};
  if (upper == kUnbounded) {
    if (lower == -kUnbounded) return {z, 1, 0, 0, 0};
    const Projection p = project_on_ray(z - lower, k);
    return {lower + p.value, p.slope, p.by_lower, 0, p.by_smoothing};
  }
  if (lower == -kUnbounded) {
    const Projection p = project_on_ray(upper - z, k);
    return {upper - p.value, p.slope, 0, p.by_lower, -p.by_smoothing};
  }
  const double middle = (lower + upper) / 2, sign = z < middle ? -1 : 1;
  const Projection p = project_length(abs(z - middle), (upper - lower) / 2, k);
  return {middle + sign * p.value, p.slope, (1 - p.slope - sign * p.by_upper) / 2,
          (1 - p.slope + sign * p.by_upper) / 2, sign * p.by_smoothing};
}

// Vectors are along a contact's two tangents and then its normal.
struct ConeProjection {
  Vec value;
  Mat slope;
  Vec by_friction, by_smoothing;
};

// Signorini's and Coulomb's laws, after Alart and Curnier, "A mixed formulation for frictional contact problems prone
// to Newton like solution methods": clip the normal impulse at zero, and then the tangential one to its friction disc.
inline ConeProjection project_on_cone(const Vec& z, double friction, double k, bool smooths_normal = true) {
  const Projection normal = project_on_ray(z.z, smooths_normal ? k : 0);
  if (normal.value == 0) return {};
  const double length = sqrt(z.x * z.x + z.y * z.y);
  const Projection disc = project_length(length, friction * normal.value, k);
  const Vec along = length > 0 ? Vec{z.x / length, z.y / length, 0} : Vec{};
  const double across = length > 0 ? disc.value / length : disc.slope;
  const Vec radial = plus_scaled((disc.slope - across) * along, friction * disc.by_upper * normal.slope, {0, 0, 1});
  const Vec up{0, 0, 1};
  return {
      plus_scaled(normal.value * up, disc.value, along),
      {plus_scaled({across, 0, 0}, along.x, radial), plus_scaled({0, across, 0}, along.y, radial), normal.slope * up},
      disc.by_upper * normal.value * along,
      plus_scaled(normal.by_smoothing * up, disc.by_smoothing + friction * disc.by_upper * normal.by_smoothing, along)};
}

}  // namespace robodiff::physics
