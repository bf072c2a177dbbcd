// Scalar functions of the positions, such as a tendon's length, with their sparse Jacobians.
#pragma once

#include "rigid/kinematics.hpp"
#include "rigid/mechanism.hpp"

namespace robodiff::physics {

template <class S>
struct Coordinate {
  S length;
  int first, count;  // its entries in Jacobians, by rising dof
};

template <class S>
class Jacobians {
 public:
  void reset(int nv) { dofs.clear(), slopes.clear(), places_.resize(nv, -1); }

  Coordinate<S> single(int dof, const S& slope, const S& length = {}) {
    dofs.push_back(dof), slopes.push_back(slope);
    return {length, int(dofs.size()) - 1, 1};
  }

  // These add to a row, until `finish`.
  void add(int dof, const S& slope) {
    if (places_[dof] >= 0) return void(open_[places_[dof]].second = open_[places_[dof]].second + slope);
    places_[dof] = open_.size(), open_.emplace_back(dof, slope);
  }
  void add_scaled(const S& factor, const Coordinate<S>& other) {
    for (int e = other.first; e < other.first + other.count; ++e) add(dofs[e], factor * slopes[e]);
  }
  // The power of a wrench on a body, at unit speed of each of its dofs but the first `skipped`.
  template <class AnyFrames>
  void add_wrench(const Topology& tree, AnyFrames& frames, int body, const Spatial<S>& wrench, int skipped = 0) {
    const Integers own = tree.body_dofs[body];
    for (int k = skipped; k < own.size; ++k) add(own[k], dot(frames.axis(own[k]), wrench));
  }

  // A row has at least one entry, which places it in an island.
  Coordinate<S> finish(const S& length) {
    if (open_.empty()) return single(0, 0.0, length);
    const Coordinate<S> row{length, int(dofs.size()), int(open_.size())};
    for (const auto& entry : open_) dofs.push_back(entry.first);
    std::sort(dofs.begin() + row.first, dofs.end());
    for (size_t e = row.first; e < dofs.size(); ++e)
      slopes.push_back(open_[places_[dofs[e]]].second), places_[dofs[e]] = -1;
    return open_.clear(), row;
  }

  S speed(const Coordinate<S>& row, const S* velocity) const {
    S sum = slopes[row.first] * velocity[dofs[row.first]];
    for (int e = row.first + 1; e < row.first + row.count; ++e) sum = sum + slopes[e] * velocity[dofs[e]];
    return sum;
  }

  // Adds the row's transpose times an impulse.
  void spread(const Coordinate<S>& row, const S& impulse, S* sums) const {
    for (int e = row.first; e < row.first + row.count; ++e) sums[dofs[e]] = sums[dofs[e]] + slopes[e] * impulse;
  }

  std::vector<int> dofs;
  std::vector<S> slopes;

 private:
  std::vector<std::pair<int, S>> open_;
  std::vector<int> places_;  // of each dof in `open_`
};

// A point that is fixed to a body.
template <class S>
struct BodyPoint {
  // From another point to this one.
  Vec3<S> operator-(const BodyPoint& other) const { return arm - other.arm + constant<S>(origin - other.origin); }
  Spatial<S> wrench(const Vec3<S>& force) const { return {cross(arm, force), force}; }

  int body;
  Vec origin;  // of the body's tree
  Vec3<S> arm;
};

template <class S, class AnyFrames>
BodyPoint<S> body_point(AnyFrames& frames, int body, const S* local) {
  return {body, frames.origin(body), frames.point(body, vector_at(local))};
}

template <class S, class AnyFrames>
BodyPoint<S> site_point(const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames, int site) {
  return body_point(frames, mechanism.site_body[site], in[kSitePos] + 3 * site);
}

template <class S, class AnyFrames>
Quaternion<S> site_quaternion(const Mechanism& mechanism, const Inputs<S>& in, AnyFrames& frames, int site) {
  return frames.quaternion(mechanism.site_body[site]) * quaternion_at(in[kSiteQuat] + 4 * site).normalized();
}

}  // namespace robodiff::physics
