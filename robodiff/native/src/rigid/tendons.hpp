// The lengths of fixed and spatial tendons. rigid/tendons.py is the same in JAX.
#pragma once

#include <optional>

#include "rigid/coordinates.hpp"

namespace robodiff::physics {

// Where a tendon meets and leaves a sphere or a cylinder, from its centre, and the length in between.
template <class S>
struct Wrap {
  Vec3<S> meets, leaves;
  S length;
};

// Round a circle about the origin, in the plane z = 0. The tendon takes the short way, unless `side` lies in the wedge
// that is opposite its two ends.
template <class S>
std::optional<Wrap<S>> wrap_circle(const Vec3<S>& from, const Vec3<S>& to, const S& radius, const Vec* side) {
  const Vec a = value(from), b = value(to), along = b - a;
  const double square = value(radius) * value(radius), short_way = cross(a, b).z < 0 ? -1 : 1;  // one is anticlockwise
  if (dot(a, a) <= square || dot(b, b) <= square || vanishes(along)) return {};
  const Vec nearest = plus_scaled(a, std::clamp(-dot(a, along) / dot(along, along), 0.0, 1.0), along);
  const bool goes_behind = side && short_way * cross(*side, a).z > 0 && short_way * cross(b, *side).z > 0;
  if (dot(nearest, nearest) > square && !goes_behind) return {};

  const double sense = goes_behind ? -short_way : short_way;
  const auto tangent_point = [&](const Vec3<S>& p, double turn) {
    const S distance = dot(p, p), across = turn * sqrt(S(distance - radius * radius));
    return S(radius / distance) * plus_scaled(radius * p, across, {-p.y, p.x, 0.0});
  };
  const Vec3<S> meets = tangent_point(from, sense), leaves = tangent_point(to, -sense);
  const S angle = atan2(S(sense * cross(meets, leaves).z), dot(meets, leaves));
  return Wrap<S>{meets, leaves, radius * (angle + (goes_behind && value(angle) < 0 ? 2 * kPi : 0))};
}

// A sphere is wrapped in the plane of the two ends, and a cylinder along a helix. The rows of `axes` are its own.
template <class S>
std::optional<Wrap<S>> wrap_geom(const Vec3<S>& from, const Vec3<S>& to, bool is_cylinder, Mat3<S> axes,
                                 const S& radius, const Vec* side) {
  if (!is_cylinder) {
    const Vec3<S> first = unit(from), across = cross(from, to);
    const Vec3<S> normal = vanishes(value(across)) ? tangent_to(first) : unit(across);
    axes = {first, cross(normal, first), normal};
  }
  const Vec3<S> a = axes * from, b = axes * to, flat_a{a.x, a.y, 0.0}, flat_b{b.x, b.y, 0.0};
  const Vec flat_side = side ? entrywise(value(axes) * *side, {1, 1, 0}) : Vec{};
  auto found = wrap_circle(flat_a, flat_b, radius, side ? &flat_side : nullptr);
  if (!found) return {};
  auto [meets, leaves, arc] = *found;
  const S before = norm(meets - flat_a), slope = (b.z - a.z) / (before + arc + norm(flat_b - leaves));
  meets.z = a.z + slope * before, leaves.z = meets.z + slope * arc;
  return Wrap<S>{axes.transposed_times(meets), axes.transposed_times(leaves), arc * sqrt(S(1.0 + slope * slope))};
}

// Returns a leg's length times `share`, and adds its Jacobian to the open row.
template <class S, class AnyFrames>
S add_leg(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames,
          const TendonLeg& leg, Jacobians<S>& jacobians) {
  const S share = leg.pulley < 0 ? S(1.0) : S(1.0 / in[kWrapPrm][leg.pulley]);
  const auto straight = [&](const BodyPoint<S>& a, const BodyPoint<S>& b) -> S {
    const Vec3<S> between = b - a;
    const S length = norm(between);
    if (a.body != b.body && value(length) > 0) {
      const Vec3<S> tension = S(share / length) * between;
      jacobians.add_wrench(tree, frames, b.body, b.wrench(tension)),
          jacobians.add_wrench(tree, frames, a.body, a.wrench(-tension));
    }
    return share * length;
  };
  const BodyPoint<S> from = site_point(mechanism, in, frames, leg.from), to = site_point(mechanism, in, frames, leg.to);
  if (leg.geom < 0) return straight(from, to);

  const BodyPoint<S> centre = body_point(frames, leg.geom_body, in[kGeomPos] + 3 * leg.geom);
  const Mat3<S> axes = frames.rotation(leg.geom_body, quaternion_at(in[kGeomQuat] + 4 * leg.geom)).transposed();
  const Vec side = leg.side_site < 0 ? Vec{} : value(site_point(mechanism, in, frames, leg.side_site) - centre);
  const auto wrap = wrap_geom(from - centre, to - centre, leg.is_cylinder, axes, in[kGeomSize][3 * leg.geom],
                              leg.side_site < 0 ? nullptr : &side);
  if (!wrap) return straight(from, to);
  const S before = straight(from, {centre.body, centre.origin, centre.arm + wrap->meets});
  return before + share * wrap->length + straight({centre.body, centre.origin, centre.arm + wrap->leaves}, to);
}

template <class S, class AnyFrames>
void find_tendons(const Topology& tree, const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames,
                  Jacobians<S>& jacobians, std::vector<Coordinate<S>>& tendons) {
  const TendonTerm* term = mechanism.terms.begin();
  const TendonLeg* leg = mechanism.legs.begin();
  tendons.clear();
  for (int tendon = 0; tendon < mechanism.tendons; ++tendon) {
    S length{};
    for (; term != mechanism.terms.end() && term->tendon == tendon; ++term) {
      length = length + in[kWrapPrm][term->wrap] * in[kQpos][tree.jnt_qpos[term->joint]];
      jacobians.add(tree.jnt_dof[term->joint], in[kWrapPrm][term->wrap]);
    }
    for (; leg != mechanism.legs.end() && leg->tendon == tendon; ++leg)
      length = length + add_leg(tree, mechanism, in, frames, *leg, jacobians);
    tendons.push_back(jacobians.finish(length));
  }
}

}  // namespace robodiff::physics
