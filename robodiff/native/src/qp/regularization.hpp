// How the interior-point method chooses delta, the least compliance of a row in its KKT system.
//
// A step leaves delta times the change of the multipliers in the rows, so a large delta slows the primal residual. A
// small one makes rows so stiff that their rounding drowns the curvature, which slows the dual residual.
#pragma once

#include "qp/barrier.hpp"

namespace robodiff {

// At the start. It falls with complementarity, so rows stiffen only as the iterates converge.
constexpr double kEarlyDelta = 1e-7;
// Large multipliers need stiffer rows to move at all, but never a delta below this share of kBarrierDelta.
constexpr double kLeastDeltaShare = 1e-4;
// A residual crawls if a step leaves more than this share of it. Delta then changes by the second factor.
constexpr double kCrawlingShare = 0.5, kStiffening = 0.1;

template <class Storage>
class Regularization {
  using T = typename Storage::Scalar;

 public:
  explicit Regularization(const Problem<Storage>& problem) : p_(problem) {}

  void restart() { factor_ = splat<T>(1), last_primal_ = splat<T>(kInfinity); }

  // Factors the point's KKT system. `size` and `multiplier` are the norms of x and w.
  template <class System>
  void linearise(Barrier<System>& point, Mask<T> todo, Mask<T> spent, T first_product, T size, T multiplier) {
    const T one = splat<T>(1), mu = point.mean_product, primal = point.infeasibility;
    // The JAX twin does without this, which matters to large sparse problems.
    const Mask<T> primal_crawls = (primal > kCrawlingShare * last_primal_) & (primal > kRowRounding * size);
    factor_ = todo & spent & primal_crawls ? kStiffening * factor_ : factor_;
    last_primal_ = todo ? primal : last_primal_;

    const T early = mu > 0 ? kEarlyDelta * mu / (first_product * max(multiplier, one)) : T{};
    const T softest = softest_share(size);
    const auto delta_for = [&](T largest) {
      const T share = size < softest * largest ? size / largest : softest;
      return max(kBarrierDelta * max(factor_ * share, splat<T>(kLeastDeltaShare)), early);
    };
    // An equality is always as stiff as it may be, so it goes by the equalities' own multipliers and not by a price.
    point.linearise(splat<T>(kBarrierRho), delta_for(multiplier), delta_for(point.largest_equality_multiplier()));
  }

 private:
  // A cost that was scaled by a huge q has a slight curvature. If that is what holds x, far out, rows must be as soft
  // as they would be beside a curvature of one. The share tends to 1 / curvature as x gets there.
  T softest_share(T size) const {
    if (!any(p_.largest_curvature * size * size > 1)) return splat<T>(1);
    const T reach = size / max(max_norm(p_.q), p_.largest_curvature * size);
    return p_.largest_curvature * size * size > 1 ? max(p_.largest_curvature * reach * reach, splat<T>(1))
                                                  : splat<T>(1);
  }

  const Problem<Storage>& p_;
  T factor_{}, last_primal_{};
};

}  // namespace robodiff
