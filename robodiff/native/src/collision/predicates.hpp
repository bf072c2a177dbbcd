// The normal of a triangle, and the side of it that a point is on, right even where the triangle is a sliver. Shapes
// with nearly parallel edges have many of those in their difference. Sums and products are carried in two doubles, as
// by Dekker, "A floating-point technique for extending the available precision".
#pragma once

#include "linalg/vector3.hpp"

namespace robodiff::physics {

struct DoubleDouble {
  double high, low;

  static DoubleDouble sum(double a, double b) {
    const double high = a + b, from_b = high - a;
    return {high, (a - (high - from_b)) + (b - from_b)};
  }
  friend DoubleDouble operator+(const DoubleDouble& a, const DoubleDouble& b) {
    const DoubleDouble first = sum(a.high, b.high);
    return sum(first.high, first.low + a.low + b.low);
  }
  friend DoubleDouble operator-(const DoubleDouble& a, const DoubleDouble& b) {
    return a + DoubleDouble{-b.high, -b.low};
  }
  friend DoubleDouble operator*(const DoubleDouble& a, const DoubleDouble& b) {
    const double high = a.high * b.high;
    return {high, std::fma(a.high, b.high, -high) + (a.high * b.low + a.low * b.high)};
  }
};

inline Vec3<DoubleDouble> exact_offset(const Vec& from, const Vec& to) {
  return {DoubleDouble::sum(to.x, -from.x), DoubleDouble::sum(to.y, -from.y), DoubleDouble::sum(to.z, -from.z)};
}

// Twice as long as the triangle's area.
inline Vec triangle_normal(const Vec& p, const Vec& q, const Vec& r) {
  constexpr double kSliver = 0.01;  // the squared sine of its angle at p
  const Vec u = q - p, v = r - p, normal = cross(u, v);
  if (dot(normal, normal) > kSliver * dot(u, u) * dot(v, v)) return normal;
  const auto [x, y, z] = cross(exact_offset(p, q), exact_offset(p, r));
  return {x.high, y.high, z.high};
}

// Whether a point is on the side that the normal points to.
inline bool is_above(const Vec& p, const Vec& q, const Vec& r, const Vec& point) {
  // Of the product of the three lengths. Less is the rounding of this sum, for a point in the plane.
  constexpr double kInPlane = 1e-30;
  const double volume = dot(cross(exact_offset(p, q), exact_offset(p, r)), exact_offset(p, point)).high;
  return volume > kInPlane * norm(q - p) * norm(r - p) * norm(point - p);
}

}  // namespace robodiff::physics
