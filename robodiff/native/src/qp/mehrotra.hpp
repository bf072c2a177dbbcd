// Mehrotra's predictor-corrector method, over any linear solver (algorithm 5 in section 3.3 of Bambade's thesis on
// ProxQP). qp/methods/mehrotra.py and path_following.py are its twin in JAX.
#pragma once

#include "qp/central_path.hpp"
#include "qp/equilibration.hpp"
#include "qp/polish.hpp"
#include "qp/regularization.hpp"

namespace robodiff {

// After a shorter affine step the second-order term is mostly error, and in full could make the iterates cycle.
constexpr double kShortAffineStep = 0.1;
// The least target for s z, beside the rounding of |x| |w|. Slacks below their rows' rounding make the steps erratic.
constexpr double kLeastComplementarity = 1e-6;
// A step stops short of the boundary by a share between these. It is less when the affine step went well.
constexpr double kLeastBoundaryGap = 1e-3, kMostBoundaryGap = 0.01;
// Separate primal and dual step lengths go further, but with a quadratic cost they can cycle. So they end here.
constexpr int kSeparateSteps = 120;
// Once complementarity is lost in rounding, steps only stir the noise. The method ends after so many that each leave
// more than this share of the error.
constexpr int kMostIdleSteps = 20;
constexpr double kIdleShare = 0.9;
// Earlier steps are seldom certificates, and testing them would show in the time of a small solve.
constexpr int kStepsBeforeCertificates = 6;

template <class System>
class InteriorPoint {
  using Storage = typename System::Storage;
  using T = typename Storage::Scalar;

 public:
  InteriorPoint(const Problem<Storage>& problem, System& system)
      : p_(problem), point_(problem, system), polish_(problem, system), regularization_(problem) {}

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
    last_gain_ = idle_ = T{};
    regularization_.restart();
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

  void relax(const Settings& settings, T product, Solution<T>& solution) {
    solve_central_path(p_, point_, settings, product, solution);
  }

 private:
  // Runs until each lane has ended, or has cut its complementarity by `handover`.
  template <class Watch>
  void iterate(const Settings& settings, double handover, Solution<T>& solution, Watch& watch) {
    for (Mask<T> todo = solution.running(); any(todo);) {
      const Mask<T> spent = check_termination(settings, todo, solution);
      watch(point_);
      first_product_ = todo ? max(point_.mean_product, first_product_) : first_product_;
      todo &= solution.running() & !(point_.mean_product < handover * first_product_);
      if (!any(todo)) break;

      const T size = max_norm(point_.x), multiplier = max_norm(point_.w);
      regularization_.linearise(point_, todo, spent, first_product_, size, multiplier);
      predict_and_correct(todo, solution.iterations, kLeastComplementarity * kEpsilon * size * multiplier);
      solution.iterations += todo ? splat<T>(1) : T{};

      // If the problem is infeasible the step in w tends to a certificate, and if unbounded the step in x.
      point_.optimality.certify(todo & (solution.iterations >= double(kStepsBeforeCertificates)), point_.x, point_.dx,
                                point_.dw, settings.tolerance, solution);
      todo &= solution.running();
    }
  }

  // Two solves on one factorization, where mu is the mean of s z.
  void predict_and_correct(Mask<T> todo, T iterations, T least_product) {
    const T one = splat<T>(1), mu = point_.mean_product;

    // Predictor: the affine step, towards s z = 0. It would leave mu_affine = reduction * mu.
    const T affine_length = 1 / max(point_.find_step(T{}, T{}).either(), one);
    const T reduction = mu > 0 ? min(point_.mean_product_after(affine_length) / mu, one) : T{};

    // Corrector: the step towards s z = sigma mu - ds_affine dz_affine, with the centring sigma = reduction^3.
    const T second_order = affine_length < kShortAffineStep ? affine_length : one;
    const auto blocking = point_.find_step(max(reduction * reduction * reduction * mu, least_product), second_order);

    // Fraction to the boundary. Elastic problems cycle under separate lengths.
    const T fraction = 1 - clamp(reduction * reduction, splat<T>(kLeastBoundaryGap), splat<T>(kMostBoundaryGap));
    const Mask<T> separate = (iterations < double(kSeparateSteps)) & (splat<T>(p_.is_elastic) == 0);
    const T primal_length = 1 / max((separate ? blocking.primal : blocking.either()) / fraction, one);
    const T dual_length = 1 / max((separate ? blocking.dual : blocking.either()) / fraction, one);
    point_.advance(todo, primal_length, dual_length);
  }

  // Measures the point, keeps it if it is the best, and ends the lanes that are done. Returns where complementarity
  // is spent: lost in rounding.
  Mask<T> check_termination(const Settings& settings, Mask<T>& todo, Solution<T>& solution) {
    const Residuals<T> residuals = point_.measure(settings.tolerance);
    if (settings.verbose) print_iteration(solution.iterations, residuals);
    last_gain_ = todo & (residuals.error < kIdleShare * solution.residuals.error) ? solution.iterations : last_gain_;
    solution.take(todo & (residuals.error <= solution.residuals.error) & (residuals.error < kInfinity), point_.x,
                  point_.w, residuals);
    solution.finish(todo & (residuals.error <= 1), kSolved);
    todo &= solution.running();
    solution.finish(todo & ((solution.iterations >= double(settings.max_iterations)) | (residuals.error == kInfinity)),
                    kMaxIter);
    const Mask<T> spent = point_.mean_product <= kEpsilon * max_norm(point_.x) * max_norm(point_.w);
    idle_ = todo ? (spent & (last_gain_ < solution.iterations) ? idle_ + 1 : T{}) : idle_;
    solution.finish(todo & (idle_ >= double(kMostIdleSteps)), kMaxIter);
    if (settings.deadline.passed()) solution.finish(solution.running(), kTimeLimit);
    return spent;
  }

  const Problem<Storage>& p_;
  Barrier<System> point_;
  Polish<System> polish_;
  Regularization<Storage> regularization_;
  T first_product_{}, last_gain_{}, idle_{};
};

}  // namespace robodiff
