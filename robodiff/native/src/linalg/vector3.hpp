// Vectors, rotation matrices and quaternions in three dimensions, over a double or a recorded scalar (tape.hpp).
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

namespace robodiff::physics {

using std::abs, std::atan2, std::cos, std::exp, std::max, std::min, std::sin, std::sqrt;

constexpr double kUnbounded = std::numeric_limits<double>::infinity();
constexpr double kPi = 3.14159265358979323846;

inline double value(double x) { return x; }

// Whether a number is zero and has no derivative, so that its products can be skipped.
inline bool vanishes(double x) { return x == 0; }

template <class S>
struct Vec3 {
  using Scalar = S;
  S x{}, y{}, z{};

  S& operator[](int axis) { return axis == 0 ? x : axis == 1 ? y : z; }
  const S& operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }

  friend Vec3 operator+(const Vec3& a, const Vec3& b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
  friend Vec3 operator-(const Vec3& a, const Vec3& b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
  friend Vec3 operator-(const Vec3& a) { return {-a.x, -a.y, -a.z}; }
  friend Vec3 operator*(const S& s, const Vec3& a) { return {s * a.x, s * a.y, s * a.z}; }
  Vec3& operator+=(const Vec3& b) { return *this = *this + b; }
  Vec3& operator-=(const Vec3& b) { return *this = *this - b; }

  [[gnu::always_inline]] friend S dot(const Vec3& a, const Vec3& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
  friend Vec3 cross(const Vec3& a, const Vec3& b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
  }
  friend Vec3 entrywise(const Vec3& a, const Vec3& b) { return {a.x * b.x, a.y * b.y, a.z * b.z}; }
  friend S norm(const Vec3& a) { return sqrt(dot(a, a)); }
  friend Vec3 unit(const Vec3& a) { return S(1.0 / norm(a)) * a; }

  // base + s a, and base + a x b. On a tape each takes half the nodes of its two operations.
  friend Vec3 plus_scaled(const Vec3& base, const S& s, const Vec3& a) {
    return {base.x + s * a.x, base.y + s * a.y, base.z + s * a.z};
  }
  friend Vec3 plus_cross(const Vec3& base, const Vec3& a, const Vec3& b) {
    return {base.x + a.y * b.z - a.z * b.y, base.y + a.z * b.x - a.x * b.z, base.z + a.x * b.y - a.y * b.x};
  }
};
using Vec = Vec3<double>;

template <class S>
Vec3<S> vector_at(const S* data) {
  return {data[0], data[1], data[2]};
}
template <class S>
Vec value(const Vec3<S>& a) {
  return {value(a.x), value(a.y), value(a.z)};
}
template <class S>
Vec3<S> constant(const Vec& a) {
  return {a.x, a.y, a.z};
}
template <class S>
bool vanishes(const Vec3<S>& a) {
  return vanishes(a.x) && vanishes(a.y) && vanishes(a.z);
}
inline Vec magnitudes(const Vec& a) { return {abs(a.x), abs(a.y), abs(a.z)}; }

// A unit vector square to a unit normal, which turns steadily with it on floors and on walls alike.
template <class S>
Vec3<S> tangent_to(const Vec3<S>& normal) {
  constexpr double kNearlyVertical = 0.9;  // a cosine
  return unit(cross(normal, abs(value(normal.z)) < kNearlyVertical ? Vec3<S>{0.0, 0.0, 1.0} : Vec3<S>{0.0, 1.0, 0.0}));
}

template <class S>
struct Mat3 {
  Vec3<S> x, y, z;  // the rows

  static Mat3 diagonal(const S& d) { return {{d, 0.0, 0.0}, {0.0, d, 0.0}, {0.0, 0.0, d}}; }
  Vec3<S>& operator[](int row) { return row == 0 ? x : row == 1 ? y : z; }
  const Vec3<S>& operator[](int row) const { return row == 0 ? x : row == 1 ? y : z; }
  Vec3<S> column(int k) const { return {x[k], y[k], z[k]}; }
  Mat3 transposed() const { return {column(0), column(1), column(2)}; }
  Vec3<S> transposed_times(const Vec3<S>& v) const { return {dot(column(0), v), dot(column(1), v), dot(column(2), v)}; }

  friend Vec3<S> operator*(const Mat3& m, const Vec3<S>& v) { return {dot(m.x, v), dot(m.y, v), dot(m.z, v)}; }
  friend Mat3 operator*(const Mat3& a, const Mat3& b) {
    return {b.transposed_times(a.x), b.transposed_times(a.y), b.transposed_times(a.z)};
  }
  friend Mat3 operator*(const S& s, const Mat3& m) { return {s * m.x, s * m.y, s * m.z}; }
  friend Mat3 operator+(const Mat3& a, const Mat3& b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
  friend Mat3 operator-(const Mat3& a, const Mat3& b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
};
using Mat = Mat3<double>;

template <class S>
Mat3<S> matrix_at(const S* data) {
  return {vector_at(data), vector_at(data + 3), vector_at(data + 6)};
}
template <class S>
Mat value(const Mat3<S>& m) {
  return {value(m.x), value(m.y), value(m.z)};
}
template <class S>
Mat3<S> constant(const Mat& m) {
  return {constant<S>(m.x), constant<S>(m.y), constant<S>(m.z)};
}
inline Mat magnitudes(const Mat& m) { return {magnitudes(m.x), magnitudes(m.y), magnitudes(m.z)}; }

// The matrix of the cross product with a vector.
inline Mat skew(const Vec& a) { return {{0, -a.z, a.y}, {a.z, 0, -a.x}, {-a.y, a.x, 0}}; }
inline double determinant(const Mat& m) { return dot(m.x, cross(m.y, m.z)); }
inline Mat inverse(const Mat& m) {
  return (1 / determinant(m)) * Mat{cross(m.y, m.z), cross(m.z, m.x), cross(m.x, m.y)}.transposed();
}

template <class S>
struct Quaternion {
  S w = 1.0, x{}, y{}, z{};

  Vec3<S> vector() const { return {x, y, z}; }
  Quaternion conjugate() const { return {w, -x, -y, -z}; }
  bool is_identity() const { return value(w) > 0 && vanishes(vector()); }

  Quaternion normalized() const {
    const S s = 1.0 / sqrt(w * w + x * x + y * y + z * z);
    return {s * w, s * x, s * y, s * z};
  }

  friend Quaternion operator*(const Quaternion& a, const Quaternion& b) {
    return {a.w * b.w - a.x * b.x - a.y * b.y - a.z * b.z, a.w * b.x + a.x * b.w + a.y * b.z - a.z * b.y,
            a.w * b.y - a.x * b.z + a.y * b.w + a.z * b.x, a.w * b.z + a.x * b.y - a.y * b.x + a.z * b.w};
  }

  // Of a unit quaternion.
  Mat3<S> matrix() const {
    return {{1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y)},
            {2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x)},
            {2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y)}};
  }
};

template <class S>
Quaternion<S> quaternion_at(const S* data) {
  return {data[0], data[1], data[2], data[3]};
}

template <class S>
Quaternion<double> value(const Quaternion<S>& q) {
  return {value(q.w), value(q.x), value(q.y), value(q.z)};
}

// Below this square of an angle, two terms of a series are exact to rounding.
constexpr double kSmallSquaredAngle = 1e-8;

template <class S>
Quaternion<S> exponential(const Vec3<S>& rotation_vector) {
  const S square = 0.25 * dot(rotation_vector, rotation_vector);
  S cosine = 1.0 - 0.5 * square, sinc = 1.0 - square / 6.0;
  if (value(square) >= kSmallSquaredAngle) {
    const S half = sqrt(square);
    cosine = cos(half), sinc = sin(half) / half;
  }
  const Vec3<S> axis = S(0.5 * sinc) * rotation_vector;
  return {cosine, axis.x, axis.y, axis.z};
}

// The shortest rotation vector of a quaternion of any length.
template <class S>
Vec3<S> logarithm(const Quaternion<S>& q) {
  const double sign = value(q.w) < 0 ? -1 : 1;
  const S square = dot(q.vector(), q.vector());
  if (value(square) < kSmallSquaredAngle * value(q.w) * value(q.w))
    return S(2.0 / q.w * (1.0 - square / (3.0 * q.w * q.w))) * q.vector();
  const S sine = sqrt(square);
  return S(2 * sign * atan2(sine, S(sign * q.w)) / sine) * q.vector();
}

}  // namespace robodiff::physics
