// Solves a step's equation, island by island, by a proximal semi-smooth Newton method, and differentiates the solution.
// contact/solver.py is the same method in JAX.
//
// Where more points touch than are needed, many impulses obey the laws. So every hard constraint is first made a little
// soft, all contacts of an island alike. That root is the solution of least norm, whatever the starting guess, and it
// has a derivative. Proximal steps from it then remove the softness.
#pragma once

#include "contact/newton_system.hpp"

namespace robodiff::physics {

struct SolverSettings {
  double tolerance;  // m/s
  int most_rounds;
};

// What a step's solves share: the factorization of the inertia with its servos, as if none had a force limit.
class FreeMotion {
 public:
  void set_pattern(const Topology& tree);

  // Of an equation with no constraints. False if the inertia is not positive definite.
  bool factor(const Topology& tree, const Equation& equation);
  Integers dofs() const { return {all_dofs_.data(), int(all_dofs_.size())}; }

  TreeLu lu;

 private:
  std::vector<int> all_dofs_;
};

class Solver {
 public:
  void set_pattern(const Topology& tree) { system.lu.set_pattern(tree.dof_ancestors); }

  // Call this when the equation's constraints have changed. Then set `solution` to a guess.
  void prepare(const Topology& tree, const Equation& equation, const FreeMotion& free);

  void guess_that_touches_push();

  // Whether every island is within the tolerance. One that is not has the best point that was found.
  bool solve(double kappa, const SolverSettings& settings);

  // A slot gave way if its impulse grew without bound, because its constraint cannot hold beside the others.
  enum Blame : char { kNone, kInUnsolvedIsland, kGaveWay };
  Blame blame(int slot) const { return blames_[slot]; }

  // Factors the system at the root, for the next two.
  void linearize();

  // Replaces changes in the right sides r and f by those of the velocity and the impulses. `scratch` has room for both.
  template <class T>
  void tangent(T* r, T* f, T* scratch) const {
    T *given_r = scratch, *given_f = scratch + nv_;
    std::copy_n(r, nv_, given_r), std::copy_n(f, equation_->slots(), given_f);
    for (int index = 0; index < islands(); ++index) {
      const Island own = island(index);
      system.solve(own, r, f);
      // The proximal steps again, each anchored at the last one's impulses.
      for (int step = 0; step < proximal_steps_[index]; ++step) {
        for (const int dof : own.dofs) r[dof] = given_r[dof];
        through_anchor<false>(own, f);
        for_slots(own, [&](int slot) { f[slot] += given_f[slot]; });
        system.solve(own, r, f);
      }
    }
  }

  // The transpose of `tangent`.
  template <class T>
  void adjoint(T* r, T* f, T* scratch) const {
    T *more_r = scratch, *more_f = scratch + nv_;
    for (int index = 0; index < islands(); ++index) {
      const Island own = island(index);
      system.solve_transposed(own, r, f);
      for_slots(own, [&](int slot) { more_f[slot] = f[slot]; });
      for (int step = 0; step < proximal_steps_[index]; ++step) {
        for (const int dof : own.dofs) more_r[dof] = T{};
        through_anchor<true>(own, more_f);
        system.solve_transposed(own, more_r, more_f);
        for (const int dof : own.dofs) r[dof] += more_r[dof];
        for_slots(own, [&](int slot) { f[slot] += more_f[slot]; });
      }
    }
  }

  Iterate solution;
  Iterate root;  // before the proximal steps
  NewtonSystem system;

 private:
  int islands() const { return proximal_steps_.size(); }
  Island island(int index) const { return {dofs_[index], rows_[index], cones_[index]}; }

  template <class Visit>
  void for_slots(const Island& island, const Visit& visit) const {
    for (const int k : island.rows) visit(k);
    for (const int k : island.cones)
      for (int i = 0; i < 3; ++i) visit(equation_->slot_of_cone(k) + i);
  }

  // From a change of the anchor to that of the projection, or the transpose.
  template <bool kTransposed, class T>
  void through_anchor(const Island& island, T* f) const {
    for (const int k : island.rows)
      f[k] = system.rows[k].rho * system.rows[k].regularization * system.rows[k].law.slope * f[k];
    for (const int k : island.cones) {
      const auto& state = system.cones[k];
      const Mat slope =
          state.rho * state.regularization * (kTransposed ? state.law.slope.transposed() : state.law.slope);
      T* own = f + equation_->slot_of_cone(k);
      const T given[] = {own[0], own[1], own[2]};
      for (int i = 0; i < 3; ++i) own[i] = NewtonSystem::product(slope[i], given);
    }
  }

  void find_islands(const Topology& tree);
  void find_mobilities();
  bool solve_island(int index, const SolverSettings& settings);
  void regularize(double share);
  bool find_root(double share, int most_rounds);
  bool newton(double kappa, int most_steps, bool searches, double enough = 0);
  double remove_softness(double enough, int& steps);
  void note_yielding(double error);

  // In fallbacks.cpp. Each is true if it ends at the root.
  bool fall_back(int round, double share);
  bool follow_softness(double share, double rate);
  bool follow_barrier(double rate, double height);
  bool admm(double share, double penalty, int iterations);
  bool try_newton();

  void find_step();
  void move(double length);
  void copy(const Iterate& from, Iterate& to) const;
  double rounding(const Residual& residual) const;

  const Equation* equation_;
  const FreeMotion* free_;
  int nv_;
  std::vector<int> leader_, tree_island_, proximal_steps_;
  GrowingLists dofs_, rows_, cones_;
  std::vector<Blame> blames_;
  std::vector<double> speeds_;

  // Of the island that is being solved.
  Island island_;
  double kappa_, share_, root_share_, best_error_;
  Iterate guess_, step_, best_, kept_, kept_root_;
};

}  // namespace robodiff::physics
