// Moves a solution to the point of the central path where every s z equals `product`, by Newton's method (Tracy and
// Manchester, "On the Differentiability of the Primal-Dual Interior-Point Method", section 3.1). Smoothed derivatives
// are taken there. qp/methods/central_path.py is its twin in JAX.
#pragma once

#include "qp/barrier.hpp"
#include "qp/settings.hpp"

namespace robodiff {

// A point is on the path if its residuals, and the errors of its products, are within these shares of their sizes.
constexpr double kPathAccuracy = 1e-11, kProductAccuracy = 1e-9;
// A corrector and a retraction save a third of the steps. Only plain steps are known to converge, so they end here.
constexpr int kCorrectedSteps = 6;

template <class System, class T>
void solve_central_path(const Problem<typename System::Storage>& p, Barrier<System>& point, const Settings& settings,
                        T product, Solution<T>& solution) {
  point.start_from(solution, product);
  // Polishing is one more step, which takes the point to full precision.
  const Mask<T> started = solution.running();
  Mask<T> todo = started, was_centred = splat<T>(settings.polish) == 0;
  while (any(todo)) {
    point.evaluate();
    const Mask<T> finite = abs(point.mean_product + dot(point.x, point.optimality.gradient)) < kInfinity;
    const T size = max_norm(point.x) + sqrt(product), dual_size = max(max_norm(point.w), max_norm(p.q)) + size;
    const Mask<T> centred = (point.off_centre(product) <= kProductAccuracy * product) &
                            (point.infeasibility <= kPathAccuracy * size) &
                            (max_norm(point.optimality.gradient) <= kPathAccuracy * dual_size) & finite;
    solution.finish(todo & centred & was_centred, kSolved);
    was_centred |= centred;
    solution.finish(solution.running() & ((!finite) | (solution.iterations >= double(settings.max_iterations))),
                    kMaxIter);
    if (!any(todo = solution.running())) break;

    const Mask<T> corrects = todo & (solution.iterations < double(kCorrectedSteps)) & (splat<T>(p.is_elastic) == 0);
    point.linearise(splat<T>(kBarrierRho), splat<T>(kBarrierDelta), splat<T>(kBarrierDelta));
    T blocking = point.find_step(product, T{}).either();
    if (any(corrects & (blocking < 1)))
      blocking = point.find_step(product, corrects & (blocking < 1) ? splat<T>(1) : T{}).either();
    const T length = 1 / max(blocking / kFractionToBoundary, splat<T>(1));
    point.advance(todo, length, length);
    point.retract(corrects, product);
    solution.iterations += todo ? splat<T>(1) : T{};
  }
  if (!any(started)) return;
  const Residuals<T> residuals = point.optimality.judge(point.x, point.w, settings.tolerance);
  solution.take(started & (residuals.error < kInfinity), point.x, point.w, residuals);
}

}  // namespace robodiff
