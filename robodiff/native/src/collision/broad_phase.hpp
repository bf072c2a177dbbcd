// Finds the pairs whose bounding boxes overlap: by sweep and prune over clusters, and then geom by geom.
#pragma once

#include <numeric>

#include "collision/geoms.hpp"

namespace robodiff::physics {

// Along the world's axes.
struct BoundingBox {
  Vec low{kUnbounded, kUnbounded, kUnbounded}, high{-kUnbounded, -kUnbounded, -kUnbounded};

  bool overlaps(const BoundingBox& b) const {
    return (low.x <= b.high.x) & (low.y <= b.high.y) & (low.z <= b.high.z) & (b.low.x <= high.x) & (b.low.y <= high.y) &
           (b.low.z <= high.z);
  }

  void include(const BoundingBox& b) {
    for (int k = 0; k < 3; ++k) low[k] = min(low[k], b.low[k]), high[k] = max(high[k], b.high[k]);
  }
};

class BroadPhase {
 public:
  // In rising order. No box may hold a NaN.
  const std::vector<int>& operator()(const Geoms& geoms, const std::vector<BoundingBox>& boxes) {
    clusters_.assign(geoms.clusters, {});
    for (const int geom : geoms.colliders) clusters_[geoms.cluster[geom]].include(boxes[geom]);
    order_.resize(geoms.clusters);
    std::iota(order_.begin(), order_.end(), 0);
    std::sort(order_.begin(), order_.end(), [&](int a, int b) { return clusters_[a].low.x < clusters_[b].low.x; });

    found_.clear();
    for (int i = 0; i < geoms.clusters; ++i) {
      const BoundingBox& own = clusters_[order_[i]];
      for (int j = i; j < geoms.clusters && clusters_[order_[j]].low.x <= own.high.x; ++j) {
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
