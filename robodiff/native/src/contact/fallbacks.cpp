// What the solver does when plain Newton steps cycle: it eases the equation until they do not, and then leads it back.
// Coulomb's law is not monotone, so any one such path can fold. Rounds therefore take turns among three.
#include "contact/solver.hpp"

namespace robodiff::physics {
namespace {

constexpr double kRate = 0.1;  // by which the easing falls from one level to the next, in the first rounds
constexpr int kStepsPerLevel = 8, kTrialSteps = 3;

// On the cone  |tangential| <= friction * normal,  in the Euclidean norm.
Vec nearest_in_cone(const Vec& p, double friction) {
  const double tangential = sqrt(p.x * p.x + p.y * p.y);
  if (p.z >= 0 && tangential <= friction * p.z) return p;
  const double normal = max(0.0, (friction * tangential + p.z) / (1 + friction * friction));
  const double scale = tangential > 0 ? friction * normal / tangential : 0;
  return {scale * p.x, scale * p.y, normal};
}

Vec nearest_in_disc(const Vec& p, double radius) {
  const double length = sqrt(p.x * p.x + p.y * p.y), scale = length > radius ? max(radius, 0.0) / length : 1;
  return {scale * p.x, scale * p.y, 0};
}

}  // namespace

bool Solver::fall_back(int round, double share) {
  constexpr double kPenalties[] = {0.1, 0.01, 1, 0.001};
  constexpr int kAdmmIterations = 200;  // in the first pass
  const int pass = round / 3, slowness = 1 + pass;
  const double rate = std::pow(kRate, 1.0 / slowness);
  regularize(share);
  copy(pass % 2 ? best_ : guess_, solution);
  if (round % 3 == 2) return admm(share, kPenalties[pass % 4], kAdmmIterations * slowness);
  // Without cones the equation is a QP, whose central path does not fold.
  const bool prefers_barrier = !island_.cones.size || kappa_ > 0;
  return (round % 3 == 0) == prefers_barrier ? follow_barrier(rate, slowness) : follow_softness(share, rate);
}

// A few plain steps on the equation itself. If they fail, the solution is put back.
bool Solver::try_newton() {
  copy(solution, root);
  if (newton(kappa_, kTrialSteps, false)) return true;
  return copy(root, solution), false;
}

// From constraints as soft as the bodies are mobile.
bool Solver::follow_softness(double share, double rate) {
  constexpr double kGain = 1e-6;  // in the merit, times the square of the softness, that ends a level
  for (double softer = 1; softer * sqrt(rate) > share; softer *= rate) {
    regularize(softer);
    newton(kappa_, kStepsPerLevel, true, kGain * softer * softer * system.evaluate(island_, solution, kappa_).merit);
  }
  regularize(share);
  return newton(kappa_, kStepsPerLevel, true);
}

// From a barrier as high as the residual's energy.
bool Solver::follow_barrier(double rate, double height) {
  constexpr double kLow = 1e-4, kLowest = 1e-22;  // of the first. From `kLow` on, each level may be the last.
  const double first = height * max(system.evaluate(island_, solution, 0).merit, kappa_);
  for (double kappa = first; kappa > max(kappa_, kLowest * first); kappa *= rate) {
    if (!newton(kappa, kStepsPerLevel, true, kappa)) break;
    if (kappa_ == 0 && kappa < kLow * first && try_newton()) return true;
  }
  return newton(kappa_, 2 * kStepsPerLevel, true);
}

// Over the cones, with De Saxce's shift refreshed in each iteration (Carpentier, Montaut and Le Lidec, "From Compliant
// to Rigid Contact Simulation"). With G the Delassus matrix, c the penalty and y the speeds:
//
//   p = inverse(G + c) (c z + y - free speeds - (0, 0, friction |y tangential|)),  z = P(p - y / c),  y -= c (p - z).
bool Solver::admm(double share, double penalty, int iterations) {
  constexpr int kBetweenTrials = 16;
  const Equation& equation = *equation_;
  double *y = speeds_.data(), *z = solution.impulses.data(), *p = step_.impulses.data();
  for_slots(island_, [&](int slot) { y[slot] = 0; });
  for (int iteration = 0; iteration < iterations; ++iteration) {
    if (iteration % kBetweenTrials == 0) {
      regularize(share);
      if (iteration && try_newton()) return true;
      // That is the Newton system in which every constraint holds, with the penalty as its compliance.
      for (const int k : island_.rows)
        system.rows[k].regularization = penalty * system.rows[k].mobility, system.rows[k].law.slope = 1;
      for (const int k : island_.cones) {
        auto& state = system.cones[k];
        state.regularization = penalty * state.mobility, state.law.slope = Mat::diagonal(1), state.by_load = {};
      }
      system.factor(island_);
    }
    for (const int dof : island_.dofs) solution.velocity[dof] = equation.impulse[dof];
    for (const int k : island_.rows)
      p[k] = system.rows[k].rho * (y[k] + system.rows[k].regularization * z[k] - equation.rows[k].offset);
    for (const int k : island_.cones) {
      const int at = equation.slot_of_cone(k);
      const Cone& cone = equation.cones[k];
      const Vec shift{0, 0, cone.leader < 0 ? cone.offset + cone.friction * std::hypot(y[at], y[at + 1]) : 0};
      for (int i = 0; i < 3; ++i)
        p[at + i] = system.cones[k].rho * (y[at + i] + system.cones[k].regularization * z[at + i] - shift[i]);
    }
    system.solve(island_, solution.velocity.data(), p);
    for (const int k : island_.rows) {
      const double c = system.rows[k].regularization;
      z[k] = min(max(p[k] - y[k] / c, equation.rows[k].lower), equation.rows[k].upper), y[k] -= c * (p[k] - z[k]);
    }
    for (const int k : island_.cones) {
      const int at = equation.slot_of_cone(k);
      const double c = system.cones[k].regularization;
      const Cone& cone = equation.cones[k];
      const Vec trial = plus_scaled(vector_at(p + at), -1 / c, vector_at(y + at));
      const Vec nearest = cone.leader < 0
                              ? nearest_in_cone(trial, cone.friction)
                              : nearest_in_disc(trial, cone.friction * z[equation.slot_of_cone(cone.leader) + 2]);
      for (int i = 0; i < 3; ++i) z[at + i] = nearest[i], y[at + i] -= c * (p[at + i] - nearest[i]);
    }
  }
  return false;
}

}  // namespace robodiff::physics
