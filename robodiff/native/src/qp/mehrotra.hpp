// Mehrotra's predictor-corrector method, over any linear solver. qp/methods/mehrotra.py is the same method in JAX.
#pragma once

#include "qp/barrier.hpp"
#include "qp/equilibration.hpp"
#include "qp/polish.hpp"
#include "qp/settings.hpp"

namespace robodiff {

template <class System>
class InteriorPoint {
  using Storage = typename System::Storage;
  using T = typename Storage::Scalar;

 public:
  InteriorPoint(const Problem<Storage>& problem, System& system)
      : p_(problem), point_(problem, system), polish_(problem, system) {}

  // Solves in the lanes where the solution is still running.
  void solve(const Settings& settings, Solution<T>& solution) {
    if (start(settings, solution)) resume(settings, solution, [](const Barrier<System>&) {});
  }

  // False if no lane is left to solve.
  bool start(const Settings& settings, Solution<T>& solution, StartHints hints = {}) {
    point_.optimality.reject_impossible_rows(settings.tolerance, solution);
    if (!any(solution.running())) return false;
    point_.start_cold(hints);
    first_product_ = T{};
    return true;
  }

  // Goes on from the present point. Since the start, only q may have changed.
  // `watch` sees each point before a step is taken from it, and may end the solution.
  template <class Watch>
  void resume(const Settings& settings, Solution<T>& solution, Watch watch) {
    last_gain_ = idle_ = T{}, yield_ = splat<T>(1), last_infeasibility_ = splat<T>(kInfinity);
    Mask<T> exact{};
    if (settings.polish) {
      // The active set shows well before the residuals are small, and polishing it then saves iterations.
      iterate(settings, System::kHandover, solution, watch);
      exact = polish_.run(solution.running() | (solution.status == double(kSolved)), settings.tolerance, solution);
      solution.finish(exact, kSolved);
    }
    iterate(settings, 0, solution, watch);
    if (settings.polish) {
      const Mask<T> unfinished = (solution.status == double(kSolved)) | (solution.status == double(kMaxIter));
      polish_.run(unfinished & !exact, settings.tolerance, solution);
      solution.finish(unfinished & (solution.residuals.error <= 1), kSolved);
    }
  }

  // Solves for the active set of the point in `solution`, and corrects it a few times. True where that is optimal.
  Mask<T> solve_from_guess(const Settings& settings, Solution<T>& solution) {
    const Mask<T> exact = polish_.run(solution.running(), settings.tolerance, solution);
    solution.finish(exact, kSolved);
    return exact;
  }

  // Moves a solution to the point of the central path where every s z equals `product`, by Newton's method.
  void relax(const Settings& settings, T product, Solution<T>& solution) {
    point_.start_from(solution, product);
    // Polishing is one more step, which takes the point to full precision.
    const Mask<T> started = solution.running();
    Mask<T> todo = started, was_centred = splat<T>(settings.polish) == 0;
    while (any(todo)) {
      point_.evaluate();
      const Mask<T> finite = abs(point_.mean_product + dot(point_.x, point_.optimality.gradient)) < kInfinity;
      const T size = max_norm(point_.x) + sqrt(product), force = max(max_norm(point_.w), max_norm(p_.q)) + size;
      const Mask<T> centred = (point_.off_centre(product) <= 1e-9 * product) & (point_.infeasibility <= 1e-11 * size) &
                              (max_norm(point_.optimality.gradient) <= 1e-11 * force) & finite;
      solution.finish(todo & centred & was_centred, kSolved);
      was_centred |= centred;
      solution.finish(solution.running() & ((!finite) | (solution.iterations >= double(settings.max_iterations))),
                      kMaxIter);
      if (!any(todo = solution.running())) break;

      // A corrector and a retraction save a third of the steps. Only plain steps are known to converge, though.
      const Mask<T> bold = todo & (solution.iterations < 6) & (splat<T>(p_.is_elastic) == 0);
      point_.linearise(splat<T>(kRho), splat<T>(kDelta), splat<T>(kDelta));
      T blocking = point_.find_step(product, T{}).either();
      if (any(bold & (blocking < 1)))
        blocking = point_.find_step(product, bold & (blocking < 1) ? splat<T>(1) : T{}).either();
      const T length = 1 / max(blocking / 0.99, splat<T>(1));
      point_.advance(todo, length, length);
      point_.retract(bold, product);
      solution.iterations += todo ? splat<T>(1) : T{};
    }
    if (!any(started)) return;
    const Residuals<T> residuals = point_.optimality.judge(point_.x, point_.w, settings.tolerance);
    solution.take(started & (residuals.error < kInfinity), point_.x, point_.w, residuals);
  }

 private:
  static constexpr double kRho = 1e-12, kDelta = 1e-10;

  // Runs until each lane has ended, or has cut its complementarity by `handover`.
  template <class Watch>
  void iterate(const Settings& settings, double handover, Solution<T>& solution, Watch& watch) {
    const T one = splat<T>(1);
    for (Mask<T> todo = solution.running(); any(todo);) {
      const Residuals<T> residuals = point_.measure(settings.tolerance);
      if (settings.verbose) print_iteration(solution.iterations, residuals);
      last_gain_ = todo & (residuals.error < 0.9 * solution.residuals.error) ? solution.iterations : last_gain_;
      solution.take(todo & (residuals.error <= solution.residuals.error) & (residuals.error < kInfinity), point_.x,
                    point_.w, residuals);
      solution.finish(todo & (residuals.error <= 1), kSolved);
      todo &= solution.running();
      solution.finish(
          todo & ((solution.iterations >= double(settings.max_iterations)) | (residuals.error == kInfinity)), kMaxIter);
      // Once complementarity is lost in rounding, more steps only stir the noise.
      const Mask<T> spent = point_.mean_product <= kEpsilon * max_norm(point_.x) * max_norm(point_.w);
      idle_ = todo ? (spent & (last_gain_ < solution.iterations) ? idle_ + 1 : T{}) : idle_;
      solution.finish(todo & (idle_ >= 20), kMaxIter);
      if (settings.deadline.passed()) solution.finish(solution.running(), kTimeLimit);
      watch(point_);
      const T mean = point_.mean_product;
      first_product_ = todo ? max(mean, first_product_) : first_product_;
      todo &= solution.running() & !(mean < handover * first_product_);
      if (!any(todo)) break;

      // Rows stiffen only as the iterates converge, since the rounding of stiff rows slows movement along them.
      // Large multipliers need stiffer rows to move at all. An equality is always that stiff, so it goes by the
      // equalities' own: at the stiffness that a huge price asks for, its rounding would drown the curvature.
      const T size = max_norm(point_.x), force = max_norm(point_.w);
      // A step leaves delta times the change of the multipliers in the rows. Where that is what holds their residual
      // up, the multipliers only crawl, and the rows must yield less. Only here: it matters to large sparse problems.
      const Mask<T> crawls =
          (point_.infeasibility > 0.5 * last_infeasibility_) & (point_.infeasibility > kRowRounding * size);
      yield_ = todo & crawls & spent ? 0.1 * yield_ : yield_;
      last_infeasibility_ = todo ? point_.infeasibility : last_infeasibility_;
      const T early_delta = mean > 0 ? 1e-7 * mean / (first_product_ * max(force, one)) : T{};
      const auto delta_for = [&](T pull) {
        return max(kDelta * max(yield_ * (size < pull ? size / pull : one), splat<T>(1e-4)), early_delta);
      };
      point_.linearise(splat<T>(kRho), delta_for(force), delta_for(point_.largest_equality_multiplier()));
      const T affine_length = 1 / max(point_.find_step(T{}, T{}).either(), one);
      const T progress = mean > 0 ? min(point_.mean_product_after(affine_length) / mean, one) : T{};
      // After a short affine step the second-order term is mostly error, and can make the iterates cycle.
      const T trust = affine_length < 0.1 ? affine_length : one;
      // Slacks smaller than the rounding of their rows would make the steps erratic.
      const T least_product = 1e-6 * kEpsilon * size * force;
      const auto blocking = point_.find_step(max(progress * progress * progress * mean, least_product), trust);
      const T keep = 1 - clamp(progress * progress, splat<T>(1e-3), splat<T>(0.01));
      // Separate primal and dual step lengths go further, but with a quadratic cost they can cycle: elastic problems
      // do, and so may one that has taken this long.
      const Mask<T> separate = (solution.iterations < 120) & (splat<T>(p_.is_elastic) == 0);
      const T primal_length = 1 / max((separate ? blocking.primal : blocking.either()) / keep, one);
      const T dual_length = 1 / max((separate ? blocking.dual : blocking.either()) / keep, one);
      point_.advance(todo, primal_length, dual_length);
      solution.iterations += todo ? one : T{};

      point_.optimality.certify(todo & (solution.iterations >= 6), point_.x, point_.dx, point_.dw, settings.tolerance,
                                solution);
      todo &= solution.running();
    }
  }

  const Problem<Storage>& p_;
  Barrier<System> point_;
  Polish<System> polish_;
  T first_product_{}, last_gain_{}, idle_{}, last_infeasibility_{};
  T yield_{};  // a factor on delta
};

}  // namespace robodiff
