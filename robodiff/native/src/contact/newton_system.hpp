// The residual of a step's equation on one island, and its Newton system.
//
// With F = p - P(z) and D the slope of P, a Newton step (dv, dp) solves
//
//   A dv - J' dp = r,    E dp + rho D J dv = f,    E = I - D + rho D C,
//
// where C is each constraint's compliance. That is never zero, so E has an inverse, and the system reduces to the
// velocities:  (A + J' K J) dv = r + J' inverse(E) f,  with K = rho inverse(E) D. Its size is then the robot's, however
// many points touch, and its pattern is the tree's.
//
// A follower's projection also has a slope c in its leader's normal impulse, so its dp gains  inverse(E) c  times that
// one's change.
#pragma once

#include <utility>

#include "contact/equation.hpp"
#include "contact/friction_cone.hpp"
#include "linalg/tree_lu.hpp"

namespace robodiff::physics {

// Dofs that constraints join, with those constraints.
struct Island {
  Integers dofs, rows, cones;
};

struct Iterate {
  std::vector<double> velocity, impulses;
};

struct Residual {
  double error;   // the most that one constraint or dof is off by, as a speed
  double merit;   // their sum of squares, as an energy
  double effect;  // the greatest change of speed that one impulse makes
};

class NewtonSystem {
 public:
  // What is known of each constraint at the last `evaluate` and `factor`.
  struct RowState {
    double mobility;  // its entry on the diagonal of the Delassus matrix J inverse(A) J'
    double rho, regularization;
    Projection law;
    double inverse, stiffness;  // inverse(E) and K
  };
  struct ConeState {
    double mobility, rho, regularization;
    ConeProjection law;
    Mat inverse, stiffness;
    Vec by_load, carried;  // a follower's c and inverse(E) c
    bool is_stiff;
  };

  // Call this when the equation's constraints have changed. The mobilities are the caller's to set.
  void resize(const Topology& tree, const Equation& equation, const TreeLu& unconstrained);

  // Hard constraints give way by their regularization times the impulse less `anchor`.
  Residual evaluate(const Island& island, const Iterate& point, double kappa);
  void factor(const Island& island);

  // Replaces r and f by dv and dp.
  template <class T>
  void solve(const Island& island, T* r, T* f) const {
    for (const int k : island.rows) spread_row(k, f[k] = rows[k].inverse * f[k], r);
    for (const int k : island.cones) {
      T* own = f + equation_->slot_of_cone(k);
      const T given[] = {own[0], own[1], own[2]};
      for (int i = 0; i < 3; ++i) own[i] = product(cones[k].inverse[i], given);
      if (const int leader = equation_->cones[k].leader; leader >= 0)
        for (int i = 0; i < 2; ++i) own[i] += cones[k].carried[i] * f[equation_->slot_of_cone(leader) + 2];
      spread_cone(k, own, r);
    }
    lu.solve(island.dofs, r);
    for (const int k : island.rows)
      if (rows[k].stiffness != 0) f[k] -= rows[k].stiffness * row_speed(k, r);
    T relief{};  // of the last leader's normal impulse
    for (const int k : island.cones) {
      if (!cones[k].is_stiff) continue;
      T speed[3], *own = f + equation_->slot_of_cone(k);
      cone_speed(k, r, speed);
      const bool leads = equation_->cones[k].leader < 0;
      if (leads) own[2] -= relief = product(cones[k].stiffness.z, speed);
      for (int i = 0; i < 2; ++i) own[i] -= product(cones[k].stiffness[i], speed);
      for (int i = 0; i < 2 && !leads; ++i) own[i] -= cones[k].carried[i] * relief;
    }
  }

  // Replaces the adjoints of dv and dp by those of r and f.
  template <class T>
  void solve_transposed(const Island& island, T* r, T* f) const {
    for (const int k : island.rows)
      if (rows[k].stiffness != 0) spread_row(k, -rows[k].stiffness * f[k], r);
    T load{};  // what followers hand to their leader's normal
    const auto hand_over = [&](int k, T* own) {
      equation_->cones[k].leader < 0 ? own[2] += std::exchange(load, T{}) : load += product(cones[k].carried, own);
    };
    for (int place = island.cones.size - 1; place >= 0; --place) {
      const int k = island.cones[place];
      if (!cones[k].is_stiff) continue;
      const T* own = f + equation_->slot_of_cone(k);
      T given[] = {own[0], own[1], own[2]}, response[3];
      hand_over(k, given);
      for (int i = 0; i < 3; ++i) response[i] = product(-cones[k].stiffness.column(i), given);
      spread_cone(k, response, r);
    }
    lu.solve<true>(island.dofs, r);
    for (const int k : island.rows) f[k] = rows[k].inverse * (f[k] + row_speed(k, r));
    for (int place = island.cones.size - 1; place >= 0; --place) {
      const int k = island.cones[place];
      T *own = f + equation_->slot_of_cone(k), sum[3];
      cone_speed(k, r, sum);
      for (int i = 0; i < 3; ++i) sum[i] += own[i];
      hand_over(k, sum);
      for (int i = 0; i < 3; ++i) own[i] = product(cones[k].inverse.column(i), sum);
    }
  }

  template <class T>
  static T product(const Vec& row, const T* x) {
    return row.x * x[0] + row.y * x[1] + row.z * x[2];
  }

  std::vector<RowState> rows;
  std::vector<ConeState> cones;
  std::vector<double> anchor;
  Iterate right_side;  // r and f, the negatives of the residuals
  TreeLu lu;

 private:
  void project_follower(int k, Vec trial, const double* impulses, double kappa);
  void couple_to_leader(int k);

  template <class T>
  T row_speed(int k, const T* velocity) const {
    const Row& row = equation_->rows[k];
    T sum{};
    for (int e = row.first; e < row.first + row.count; ++e)
      sum += equation_->coefficients[e] * velocity[equation_->dofs[e]];
    return sum;
  }

  template <class T>
  void cone_speed(int k, const T* velocity, T* speed) const {
    const Cone& cone = equation_->cones[k];
    T x{}, y{}, z{};
    for (int e = cone.first; e < cone.first + cone.count; ++e) {
      const Vec& column = equation_->columns[e];
      const T& own = velocity[equation_->cone_dofs[e]];
      x += column.x * own, y += column.y * own, z += column.z * own;
    }
    speed[0] = x, speed[1] = y, speed[2] = z;
  }

  // Each of these adds J' times an impulse.
  template <class T>
  void spread_row(int k, const T impulse, T* sum) const {
    const Row& row = equation_->rows[k];
    for (int e = row.first; e < row.first + row.count; ++e)
      sum[equation_->dofs[e]] += equation_->coefficients[e] * impulse;
  }

  template <class T>
  void spread_cone(int k, const T* impulse, T* sum) const {
    const Cone& cone = equation_->cones[k];
    const T own[] = {impulse[0], impulse[1], impulse[2]};
    for (int e = cone.first; e < cone.first + cone.count; ++e)
      sum[equation_->cone_dofs[e]] += product(equation_->columns[e], own);
  }

  const Topology* tree_;
  const Equation* equation_;
  const TreeLu* unconstrained_;
};

// Loads the rows of these dofs.
void load_inertia(const Topology& tree, const JointMatrix& inertia, Integers dofs, TreeLu& lu);

}  // namespace robodiff::physics
