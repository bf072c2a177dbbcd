#include "contact/solver.hpp"

#include <numeric>

namespace robodiff::physics {
namespace {

// A hard constraint's compliance, as a share of its mobility. Less would let the rounding of the gaps decide how a load
// is shared. The second is for islands whose masses differ so much that proximal steps on the first are slow.
constexpr double kSoftness[] = {1e-6, 1e-10};
// Newton's method aims for this share of the speeds at hand. If it stalls within `kStalled` times that, it is done too.
constexpr double kAccuracy = 1e-12, kStalled = 1e3, kLeastSpeed = 0.1;
constexpr double kFastest = 1e4;  // m/s. A wild iterate must not excuse its own error.
// Among the speeds at hand, a dof's own counts so many times less than an impulse's effect.
constexpr double kSpeedDiscount = 100;
// A root is also near enough at this share of what its constraints yield, because the proximal steps mend the rest.
constexpr double kResolved = 1e-3;
constexpr int kPlainSteps = 12, kMostProximalSteps = 8;
// Once proximal steps have cut the error to this share, a derivative has some ten digits without the later ones.
constexpr double kDifferentiatedGain = 1e-4;
// Of the tolerance. A softness that proximal steps are slow to remove is left if it is this small.
constexpr double kHarmless = 0.1;
constexpr double kLeastMobility = 1e-12;  // of its first dof's, for a constraint that nothing can move
constexpr double kMovable = 100 * kLeastMobility;

}  // namespace

void FreeMotion::set_pattern(const Topology& tree) {
  lu.set_pattern(tree.dof_ancestors);
  all_dofs_.resize(tree.nv);
  std::iota(all_dofs_.begin(), all_dofs_.end(), 0);
}

bool FreeMotion::factor(const Topology& tree, const Equation& equation) {
  load_inertia(tree, equation.inertia, dofs(), lu);
  return lu.factor(dofs());
}

void Solver::prepare(const Topology& tree, const Equation& equation, const FreeMotion& free) {
  equation_ = &equation, free_ = &free, nv_ = tree.nv;
  system.resize(tree, equation, free.lu);
  for (Iterate* point : {&solution, &root, &guess_, &step_, &best_, &kept_, &kept_root_})
    point->velocity.resize(nv_), point->impulses.resize(equation.slots());
  speeds_.resize(equation.slots());
  find_islands(tree);
  find_mobilities();
}

void Solver::find_islands(const Topology& tree) {
  const Equation& equation = *equation_;
  leader_.resize(tree.ntree), tree_island_.resize(tree.ntree);
  std::iota(leader_.begin(), leader_.end(), 0);
  const auto find = [&](int member) {
    while (leader_[member] != member) member = leader_[member] = leader_[leader_[member]];
    return member;
  };
  const auto join = [&](Integers dofs) {
    if (tree.dof_tree[dofs[0]] == tree.dof_tree[dofs[dofs.size - 1]]) return;
    for (const int dof : dofs) leader_[find(tree.dof_tree[dof])] = find(tree.dof_tree[dofs[0]]);
  };
  for (const Row& row : equation.rows)
    if (row.count > 1) join(equation.dofs_of(row));
  for (const Cone& cone : equation.cones) join(equation.dofs_of(cone));

  int count = 0;
  for (int k = 0; k < tree.ntree; ++k)
    if (leader_[k] == k) tree_island_[k] = count++;
  for (int k = 0; k < tree.ntree; ++k) tree_island_[k] = tree_island_[find(k)];
  const auto island_of = [&](int dof) { return tree_island_[tree.dof_tree[dof]]; };
  dofs_.distribute(count, nv_, island_of);
  rows_.distribute(count, equation.rows.size(),
                   [&](int k) { return island_of(equation.dofs[equation.rows[k].first]); });
  cones_.distribute(count, equation.cones.size(),
                    [&](int k) { return island_of(equation.cone_dofs[equation.cones[k].first]); });
  proximal_steps_.resize(count);
}

// They only scale the equation, so the pivots may stand in for the inverse of the inertia.
void Solver::find_mobilities() {
  const Equation& equation = *equation_;
  constexpr double kLeastTurning = 1e-3;  // 1/m^2, times its leader's, for a follower that cannot turn
  const auto mobility = [&](Integers dofs, const auto& square) {
    double sum = kLeastMobility * free_->lu.inverse_pivot(dofs[0]);
    for (int e = 0; e < dofs.size; ++e) sum += square(e) * free_->lu.inverse_pivot(dofs[e]);
    return sum;
  };
  for (size_t k = 0; k < equation.rows.size(); ++k) {
    const Row& row = equation.rows[k];
    const double* own = &equation.coefficients[row.first];
    system.rows[k].mobility = mobility(equation.dofs_of(row), [&](int e) { return own[e] * own[e]; });
  }
  for (size_t k = 0; k < equation.rows.size(); ++k) {
    // Some entries of a vector may be unable to move, as across a planar linkage.
    auto* own = &system.rows[k];
    if (equation.rows[k].peers == 3)
      own[0].mobility = own[1].mobility = own[2].mobility = (own[0].mobility + own[1].mobility + own[2].mobility) / 3;
    own->rho = 1 / (own->mobility + equation.rows[k].softness);
  }
  for (size_t k = 0; k < equation.cones.size(); ++k) {
    const Vec* own = &equation.columns[equation.cones[k].first];
    system.cones[k].mobility =
        mobility(equation.dofs_of(equation.cones[k]), [&](int e) { return dot(own[e], own[e]) / 3; });
    if (const int leader = equation.cones[k].leader; leader >= 0)
      system.cones[k].mobility += kLeastTurning * system.cones[leader].mobility;
    system.cones[k].rho = 1 / system.cones[k].mobility;
  }
}

// With no impulses to start from, whatever touches is first taken to push.
void Solver::guess_that_touches_push() {
  constexpr double kPush = 0.005;  // m/s
  for (size_t k = 0; k < equation_->rows.size(); ++k)
    if (equation_->rows[k].lower == 0) solution.impulses[k] = kPush * system.rows[k].rho;
  for (size_t k = 0; k < equation_->cones.size(); ++k)
    if (equation_->cones[k].leader < 0) solution.impulses[equation_->slot_of_cone(k) + 2] = kPush * system.cones[k].rho;
}

bool Solver::solve(double kappa, const SolverSettings& settings) {
  kappa_ = kappa;
  blames_.assign(equation_->slots(), kNone);
  bool is_solved = true;
  for (int index = 0; index < islands(); ++index) is_solved &= solve_island(index, settings);
  return is_solved;
}

bool Solver::solve_island(int index, const SolverSettings& settings) {
  island_ = island(index);
  double least_error = kUnbounded, kept_share = kSoftness[0];
  for (const double share : kSoftness) {
    const bool is_first = share == kSoftness[0], has_root = find_root(share, settings.most_rounds);
    if (!has_root && !is_first) break;
    copy(solution, root);
    int steps = 0;
    const double error = remove_softness(kHarmless * settings.tolerance, steps);
    if (is_first || error < least_error / 2) {
      least_error = error, proximal_steps_[index] = steps, kept_share = share;
      if (error <= kHarmless * settings.tolerance) return true;
      copy(solution, kept_), copy(root, kept_root_);
    }
    if (!has_root) break;
    if (is_first && error > settings.tolerance) note_yielding(error);
    copy(root, solution);
  }
  regularize(kept_share);
  copy(kept_, solution), copy(kept_root_, root);
  const bool is_solved = least_error <= settings.tolerance;
  for_slots(island_, [&](int slot) { blames_[slot] = is_solved ? kNone : max(blames_[slot], kInUnsolvedIsland); });
  return is_solved;
}

// From the residual that the proximal steps left.
void Solver::note_yielding(double error) {
  constexpr double kNotable = 0.01;  // of the greatest
  const double* off = system.right_side.impulses.data();
  for (const int k : island_.rows)
    if (abs(off[k]) * system.rows[k].mobility > kNotable * error) blames_[k] = kGaveWay;
  for (const int k : island_.cones) {
    const int slot = equation_->slot_of_cone(k);
    if (norm(vector_at(off + slot)) * system.cones[k].mobility > kNotable * error) blames_[slot] = kGaveWay;
  }
}

// The contacts share one compliance, between that of the lightest and that of the heaviest that can move.
void Solver::regularize(double share) {
  share_ = share;
  double least = kUnbounded, most = 0;
  const auto include = [&](double mobility, Integers dofs) {
    most = max(most, mobility);
    if (mobility > kMovable * free_->lu.inverse_pivot(dofs[0])) least = min(least, mobility);
  };
  for (const int k : island_.cones)
    if (equation_->cones[k].leader < 0) include(system.cones[k].mobility, equation_->dofs_of(equation_->cones[k]));
  for (const int k : island_.rows)
    if (equation_->rows[k].is_contact) include(system.rows[k].mobility, equation_->dofs_of(equation_->rows[k]));
  const double common = share * sqrt(min(least, most) * most);
  for (const int k : island_.cones)
    system.cones[k].regularization = equation_->cones[k].leader < 0 ? common : share * system.cones[k].mobility;
  for (const int k : island_.rows) {
    const Row& row = equation_->rows[k];
    system.rows[k].regularization = row.is_contact ? common : row.softness == 0 ? share * system.rows[k].mobility : 0;
  }
  for_slots(island_, [&](int slot) { system.anchor[slot] = 0; });
}

double Solver::rounding(const Residual& residual) const {
  double speed = 0;
  for (const int dof : island_.dofs) speed = max(speed, abs(solution.velocity[dof]));
  return kAccuracy * (kLeastSpeed + residual.effect + min(speed, kFastest) / kSpeedDiscount);
}

bool Solver::find_root(double share, int most_rounds) {
  regularize(root_share_ = share);
  best_error_ = kUnbounded;
  copy(solution, guess_);
  if (newton(kappa_, kPlainSteps, kappa_ > 0)) return true;
  if (best_error_ == kUnbounded) copy(guess_, best_);
  for (int round = 0; round + 1 < most_rounds; ++round)
    if (fall_back(round, share)) return true;
  regularize(share);
  copy(best_, solution);
  system.evaluate(island_, solution, kappa_), system.factor(island_);
  return false;
}

// Ends at the root, or where the merit is `enough`. The system is left factored at or near the last point.
bool Solver::newton(double kappa, int most_steps, bool searches, double enough) {
  constexpr int kMostHalvings = 8;
  constexpr double kSufficientDecrease = 1e-4;
  // Once a step gains this factor within this share of the impulses' effect, the next keeps its factorization.
  constexpr double kQuickGain = 1e-3, kNear = 1e-5;
  Residual now = system.evaluate(island_, solution, kappa);
  bool reuses = false;
  double recent = now.merit;
  for (int count = 0; count < most_steps; count += !reuses) {
    if (!reuses) system.factor(island_);
    find_step();
    const Residual last = now;
    double length = 1;
    for (int halvings = 0;; ++halvings, length /= 2) {
      move(halvings ? -length : 1);
      now = system.evaluate(island_, solution, kappa);
      if (!searches || now.merit <= (1 - kSufficientDecrease * length) * max(recent, last.merit) ||
          halvings == kMostHalvings)
        break;
    }
    if (now.error == kUnbounded) return false;
    recent = last.merit;
    const double floor = rounding(now);
    if (now.error <= max(floor, kResolved * share_ * now.effect) || now.merit <= enough) return true;
    if (!reuses && now.error <= kStalled * floor && now.error > last.error / 2 && last.error <= kStalled * floor)
      return true;
    if (kappa == kappa_ && share_ == root_share_ && now.error < best_error_)
      best_error_ = now.error, copy(solution, best_);
    reuses = now.error < kQuickGain * last.error && now.error < kNear * now.effect;
  }
  return false;
}

// Returns the error in the laws with no softness. Each step multiplies it by about the regularization. `steps` counts
// those that a derivative must repeat.
double Solver::remove_softness(double enough, int& steps) {
  const auto anchored = [&] {
    for_slots(island_, [&](int slot) { system.anchor[slot] = solution.impulses[slot]; });
    return system.evaluate(island_, solution, kappa_);
  };
  Residual now = anchored();
  const double matters = kDifferentiatedGain * now.error;
  steps = 0;
  for (int count = 0; count < kMostProximalSteps && now.error > rounding(now); ++count) {
    const Residual last = now;
    copy(solution, guess_);
    find_step(), move(1);
    now = anchored();
    if (!(now.error < last.error / 2) && last.error > enough) {
      // A constraint changed its state on the way.
      copy(guess_, solution), anchored();
      newton(kappa_, kPlainSteps / 3, false);
      now = anchored();
    }
    if (!(now.error < last.error)) return copy(guess_, solution), anchored().error;
    steps += last.error > matters;
    if (now.error > last.error / 2) break;
  }
  return now.error;
}

// From the residual of the last evaluation, which is used up.
void Solver::find_step() {
  std::swap(system.right_side, step_);
  system.solve(island_, step_.velocity.data(), step_.impulses.data());
}

void Solver::move(double length) {
  for (const int dof : island_.dofs) solution.velocity[dof] += length * step_.velocity[dof];
  for_slots(island_, [&](int slot) { solution.impulses[slot] += length * step_.impulses[slot]; });
}

void Solver::copy(const Iterate& from, Iterate& to) const {
  if (islands() == 1) return void(to = from);
  for (const int dof : island_.dofs) to.velocity[dof] = from.velocity[dof];
  for_slots(island_, [&](int slot) { to.impulses[slot] = from.impulses[slot]; });
}

void Solver::linearize() {
  std::fill(system.anchor.begin(), system.anchor.end(), 0);
  for (int index = 0; index < islands(); ++index)
    system.evaluate(island(index), root, kappa_), system.factor(island(index));
}

}  // namespace robodiff::physics
