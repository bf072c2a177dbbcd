// Finds the pairs whose bounding boxes overlap: by sweep and prune over clusters, and then geom by geom.
#pragma once

#include <cstring>
#include <numeric>

#include "collision/geoms.hpp"

namespace robodiff::physics {

// Along the world's axes. It is in single precision, so that one instruction compares all three.
struct BoundingBox {
  using Corner = float __attribute__((vector_size(16)));
  static constexpr float kFar = std::numeric_limits<float>::infinity();

  BoundingBox() = default;
  BoundingBox(const Vec& centre, const Vec& half_size) : low{}, high{} {
    for (int k = 0; k < 3; ++k) {
      const double half = half_size[k] + std::numeric_limits<float>::epsilon() * (abs(centre[k]) + half_size[k]);
      low[k] = centre[k] - half, high[k] = centre[k] + half;
    }
  }

  bool overlaps(const BoundingBox& b) const {
    const auto apart = (low > b.high) | (b.low > high);
    uint64_t halves[2];
    std::memcpy(halves, &apart, sizeof halves);
    return !(halves[0] | halves[1]);
  }

  void include(const BoundingBox& b) { low = b.low < low ? b.low : low, high = b.high > high ? b.high : high; }

  Corner low{kFar, kFar, kFar, 0}, high{-kFar, -kFar, -kFar, 0};
};

class BroadPhase {
 public:
  // In rising order. No box may hold a NaN.
  const std::vector<int>& operator()(const Geoms& geoms, const std::vector<BoundingBox>& boxes) {
    clusters_.assign(geoms.clusters, {});
    for (const int geom : geoms.colliders) clusters_[geoms.cluster[geom]].include(boxes[geom]);
    order_.resize(geoms.clusters);
    std::iota(order_.begin(), order_.end(), 0);
    std::sort(order_.begin(), order_.end(), [&](int a, int b) { return clusters_[a].low[0] < clusters_[b].low[0]; });

    found_.clear();
    for (int i = 0; i < geoms.clusters; ++i) {
      const BoundingBox& own = clusters_[order_[i]];
      for (int j = i; j < geoms.clusters && clusters_[order_[j]].low[0] <= own.high[0]; ++j) {
        if (!own.overlaps(clusters_[order_[j]])) continue;
        const auto [a, b] = std::minmax(order_[i], order_[j]);
        const int* partner = std::lower_bound(geoms.partners[a].begin(), geoms.partners[a].end(), b);
        if (partner == geoms.partners[a].end() || *partner != b) continue;
        for (const int pair : geoms.group_pairs[partner - geoms.partners.entries.data])
          if (boxes[geoms.first(pair)].overlaps(boxes[geoms.second(pair)])) found_.push_back(pair);
      }
    }
    std::sort(found_.begin(), found_.end());
    return found_;
  }

 private:
  std::vector<BoundingBox> clusters_;
  std::vector<int> order_, found_;
};

}  // namespace robodiff::physics
