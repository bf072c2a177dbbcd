// How the proximal method chooses rho, the weight of its proximal term, and mu, the compliance of the rows.
// qp/methods/penalty_schedule.py is its twin in JAX.
//
// The thesis on ProxQP (section 4.1.1) fixes rho and schedules mu by the BCL rule, which keeps mu and rejects the
// multipliers by turns. Here every subproblem is minimised exactly, so the multipliers are always accepted and mu
// falls at every outer iteration.
#pragma once

#include "qp/semismooth_newton.hpp"

namespace robodiff {

// Below these, mu drowns in the rounding of a row's value, and mu times the curvature in that of a factorization.
constexpr double kLeastMu = 1e-10, kLeastProduct = 1e-13;
// From here down, rows are as stiff as is of any use.
constexpr double kStiffestMu = 1e-9;
// Soft rows let a cold Newton step pass many limits at once.
constexpr double kFirstMu = 1e-2;
// For a singular Q. A definite one needs no rho.
constexpr double kFirstRho = 1e-6, kLeastRho = 1e-11;
// The factor by which a penalty falls. Each change costs a factorization, so it is a large one.
constexpr double kFall = 0.01;
// A residual has stalled if an outer iteration leaves more than this share of it.
constexpr double kPrimalStall = 0.5, kDualStall = 0.1;
// The multipliers crawl if the primal residual changes by less than this share.
constexpr double kCrawl = 0.01;

// What one outer iteration did. By the subproblem's optimality conditions, its two residuals in the original problem
// are  mu |w - w0|  and  rho |x - x0|.
struct OuterStep {
  double violation = kInfinity, drift = kInfinity;
  bool primal_stall = false, dual_stall = false;

  OuterStep followed_by(double new_violation, double new_drift, bool optimal) const {
    return {new_violation, new_drift, !optimal && new_violation > kPrimalStall * violation,
            !optimal && new_drift > kDualStall * drift};
  }
  bool primal_lags() const { return primal_stall && violation > drift; }
  bool dual_lags() const { return dual_stall && drift > violation; }
};

template <class System>
class PenaltySchedule {
  using Storage = typename System::Storage;

 public:
  PenaltySchedule(const Problem<Storage>& problem, Subproblem<System>& point) : p_(problem), point_(point) {}

  double mu() const { return mu_; }
  bool is_stiffest() const { return mu_ == final_mu(); }

  void reset() {
    point_.rho = p_.convexity_shift + (is_definite() ? 0 : kFirstRho);
    mu_ = 0;
    soften();
  }

  void soften() { set_mu(max(kFirstMu, final_mu())); }
  void stiffen() { set_mu(final_mu()); }

  // Rounding bounds the product of rho and mu, so the residual that lags gets the smaller one.
  void advance(const OuterStep& step) {
    const double least_rho = p_.convexity_shift + (is_definite() ? 0 : kLeastRho);
    if (step.dual_lags()) point_.rho = max(kFall * point_.rho, least_rho);
    if (step.primal_lags() && is_stiffest() && mu_ > kStiffestMu) point_.rho = max(point_.rho / kFall, kFirstRho);
    set_mu(max(kFall * mu_, final_mu()));
  }

 private:
  bool is_definite() const { return p_.smallest_curvature > 0; }
  double final_mu() const { return max(kLeastMu, kLeastProduct / (p_.smallest_curvature + point_.rho)); }

  void set_mu(double mu) {
    if (mu != mu_) std::fill(point_.mu.begin(), point_.mu.end(), mu_ = mu);
  }

  const Problem<Storage>& p_;
  Subproblem<System>& point_;
  double mu_ = 0;
};

}  // namespace robodiff
