// A contact's friction against sliding, twisting and rolling: as cones, or as the edges of one pyramid.
#pragma once

#include "contact/options.hpp"

namespace robodiff::physics {

// Under Coulomb's law, the cone of sliding is followed by one for twisting and one for rolling, if the pair has those.
inline int cone_count(int dim) { return dim == 6 ? 3 : dim == 4 ? 2 : 1; }

// What each of those two limits, from a torque or a spin in the contact's frame, and back.
template <class S>
Vec3<S> spin_part(int cone, const Vec3<S>& v) {
  return cone == 1 ? Vec3<S>{v.z, 0.0, 0.0} : Vec3<S>{v.x, v.y, 0.0};
}
inline Vec from_spin_part(int cone, const Vec& part) { return cone == 1 ? Vec{0, 0, part.x} : Vec{part.x, part.y, 0}; }

// A pyramid has its sides, and then an edge either way about the normal and about each tangent, as far as it has those.
inline int edge_count(const Options& options, int dim) { return options.directions + 2 * (dim - 3); }

// The coefficients of the three cones. The last two are lengths.
template <class S>
Vec3<S> friction_of(const Geoms& geoms, const Inputs<S>& in, int pair) {
  if (geoms.dim(pair) == 3) return {pair_friction(geoms, in, pair), 0.0, 0.0};
  return {pair_friction(geoms, in, pair), in[kPairSpinFriction][2 * pair], in[kPairSpinFriction][2 * pair + 1]};
}

// The wrench of an edge, in the contact's frame. The first leans against `slip`, unless that is nearly zero.
template <class S>
Spatial<S> pyramid_edge(const Vec3<S>& friction, Vec3<S> slip, int edge, int sides) {
  if (edge >= sides) {
    const int axis = (edge - sides) / 2;
    Spatial<S> wrench{{}, {0.0, 0.0, 1.0}};
    wrench.angular[(axis + 2) % 3] = (edge % 2 ? -1.0 : 1.0) * friction[axis ? 2 : 1];
    return wrench;
  }
  // m/s. Below the second the contact sticks, and the turn has no derivative.
  constexpr double kLeastSlip = 1e-9, kStickingSlip = 1e-4;
  if (const Vec own = value(slip); own.x * own.x + own.y * own.y <= kStickingSlip * kStickingSlip)
    slip = constant<S>(own);
  const S speed = sqrt(S(slip.x * slip.x + slip.y * slip.y));
  const bool turns = value(speed) > kLeastSlip;
  const S x = turns ? S(-friction.x * slip.x / speed) : friction.x,
          y = turns ? S(-friction.x * slip.y / speed) : S(0.0);
  const double cosine = cos(2 * kPi * edge / sides), sine = sin(2 * kPi * edge / sides);
  return {{}, {cosine * x - sine * y, sine * x + cosine * y, 1.0}};
}

}  // namespace robodiff::physics
