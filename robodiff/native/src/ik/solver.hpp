// A step of differential inverse kinematics (section 4.4.3 of Bambade's thesis on ProxQP), with the velocity dampers of
// Faverjon and Tournassoud, "A local based approach for path planning of manipulators with a high number of degrees of
// freedom". ik/stepping.py is the same in JAX.
#pragma once

#include <memory>

#include "contact/options.hpp"
#include "ik/proximity.hpp"
#include "ik/tasks.hpp"
#include "qp/owned_workspace.hpp"
#include "rigid/equalities.hpp"
#include "rigid/tendons.hpp"

namespace robodiff::physics {

// A step may go this share of the way to a limit or a margin, and mends this share of an equality's error.
constexpr double kApproach = 0.5;
// An equality may be off by this much, so that rows which repeat each other to rounding do not conflict.
constexpr double kEqualityPlay = 1e-5;
// A step is halved, at most so many times, while it would take a pair more than halfway through its margin, and at
// least this many m beyond it. The first order cannot see that coming.
constexpr int kMostHalvings = 8;
constexpr double kLeastLeeway = 2e-4;
// m or rad. A change of distance, or a step beyond a limit, that is as small as this counts for nothing.
constexpr double kUnnoticed = 1e-9;
// In recovery, a linkage gives way so many times less than a margin.
constexpr double kEqualityWeight = 1e4;

class IkSolver {
 public:
  // The words and the fields must outlive it.
  IkSolver(const int32_t* layout, Unpacker setup_words, const Inputs<double>& fields)
      : layout_(read(layout)),
        setup(setup_words),
        tasks(layout_.tree, setup, in_, frames_),
        qpos(layout_.tree.nq),
        qvel(layout_.tree.nv),
        in_(fields),
        proximity_(layout_.geoms, in_, frames_),
        n_(setup.dofs.size),
        start_(qpos),
        is_row_(setup.margins.size),
        before_(setup.margins.size) {
    in_[kQpos] = qpos.data(), in_[kDt] = &setup.dt;
    Q_.resize(n_ * n_), q_.resize(n_), lower_.resize(n_), upper_.resize(n_);
  }

  IkSolver(const IkSolver&) = delete;

  // Sets `qpos` and `qvel`, and returns the status. `has_moved` says that a field has changed since the last step.
  int step(const double* from, const double* targets, bool has_moved, const Settings& settings) {
    std::copy_n(from, start_.size(), start_.begin());
    if (has_moved || !is_placed_ || start_ != qpos) place(start_);
    std::fill(qvel.begin(), qvel.end(), 0);
    if (!is_placed_) return kInvalidData;
    tasks.write_cost(targets, Q_.data(), q_.data());
    write_bounds(), write_mechanism_rows();

    // The QP has rows for every pair. Those that were loaded are written, and then any that the answer violates.
    int status;
    do status = solve(settings);
    while (status <= kRecovered && add_violated_pairs());
    keep_loaded_pairs(status <= kRecovered);
    if (status > kRecovered) return std::fill(qvel.begin(), qvel.end(), 0), status;
    advance();
    return is_lawful() ? status : kRecovered;
  }

 private:
  using Qp = OwnedWorkspace<ProximalSolver<ActiveRows>>;

  static Layout read(const int32_t* words) {
    Layout layout;
    return layout.read(words), layout;
  }

  const Layout layout_;

 public:
  const IkSetup setup;
  Tasks tasks;
  std::vector<double> qpos, qvel;

 private:
  void place(const std::vector<double>& at) {
    std::copy(at.begin(), at.end(), qpos.begin());
    frames_.update(layout_.tree, in_);
    is_placed_ = proximity_.update();
  }

  // Of a hinge or a slide that has limits, or null.
  const double* range_of(int dof) const {
    const Topology& tree = layout_.tree;
    const int joint = tree.dof_joint[dof];
    const bool is_limited = std::binary_search(tree.limited_joints.begin(), tree.limited_joints.end(), joint);
    return is_limited && tree.jnt_type[joint] > kBall ? in_[kJntRange] + 2 * joint : nullptr;
  }
  double position_of(int dof) const { return qpos[layout_.tree.jnt_qpos[layout_.tree.dof_joint[dof]]]; }

  // A joint that is beyond a limit comes back as fast as it may.
  void write_bounds() {
    for (int k = 0; k < n_; ++k) {
      const double most = setup.most_steps[k], *range = range_of(setup.dofs[k]);
      const auto allowed = [&](double room) { return std::clamp(room > 0 ? kApproach * room : room, -most, most); };
      lower_[k] = range ? -allowed(position_of(setup.dofs[k]) - range[0]) : -most;
      upper_[k] = range ? allowed(range[1] - position_of(setup.dofs[k])) : most;
    }
  }

  double* add_row(double lower, double upper) {
    limits_.push_back({lower, upper}), rows_.resize(rows_.size() + n_, 0);
    return &rows_[rows_.size() - n_];
  }

  void write_mechanism_rows() {
    const Topology& tree = layout_.tree;
    const Mechanism& mechanism = layout_.mechanism;
    rows_.clear(), limits_.clear(), row_pairs_.clear(), residuals_.clear(), jacobians_.reset(tree.nv);
    if (setup.equalities.size) find_tendons(tree, mechanism, in_, frames_, jacobians_, tendons_);
    for (const int k : setup.equalities) {
      if (mechanism.equalities[k].kind <= Equality::kWeld)
        add_linkage(tree, mechanism, in_, frames_, k, jacobians_, residuals_);
      else
        residuals_.push_back(coupling(tree, mechanism, in_, k, tendons_, jacobians_));
    }
    for (const Coordinate<double>& residual : residuals_) {
      double* row =
          add_row(kApproach * (-residual.length - kEqualityPlay), kApproach * (kEqualityPlay - residual.length));
      for (int e = residual.first; e < residual.first + residual.count; ++e)
        if (const int k = tasks.variable(jacobians_.dofs[e]); k >= 0) row[k] = jacobians_.slopes[e];
    }
    for (const int joint : setup.ball_joints) {
      const Vec turn = logarithm(quaternion_at(&qpos[tree.jnt_qpos[joint]]));
      double* row = add_row(-kUnbounded, kApproach * (in_[kJntRange][2 * joint + 1] - norm(turn)));
      for (int k = 0; k < 3 && !vanishes(turn); ++k) row[tasks.variable(tree.jnt_dof[joint] + k)] = unit(turn)[k];
    }
    first_pair_row_ = limits_.size();
    for (const int pair : paired_) write_pair_rows(pair);
  }

  void write_pair_rows(int pair) {
    const Proximity::Touch touch = proximity_.touch(pair);
    for (int point = 0; point < touch.size; ++point) {
      double* row = add_row(kApproach * (setup.margins[pair] - touch.distances[point]), kUnbounded);
      row_pairs_.push_back(pair);
      for (const int sign : {-1, 1}) {
        const int body = layout_.geoms.body[sign < 0 ? layout_.geoms.first(pair) : layout_.geoms.second(pair)];
        for (const int dof : layout_.tree.body_dofs[body])
          if (const int k = tasks.variable(dof); k >= 0)
            row[k] += sign * dot(touch.normal, frames_.axes[dof].at(touch.points[point] - frames_.origin(body)));
      }
    }
  }

  // The smallest that has room for the rows. Each keeps its last answer as its start.
  Qp& workspace() {
    size_t level = 0;
    const auto room = [&] { return first_pair_row_ + (level ? 2 << level : 0); };
    while (room() < int(limits_.size())) ++level;
    if (workspaces_.size() <= level) workspaces_.resize(level + 1);
    if (!workspaces_[level]) {
      workspaces_[level] = std::make_unique<Qp>(n_, room());
      auto& weights = workspaces_[level]->workspace.solver.enable_recovery();
      for (int i = 0; i < room() + n_; ++i)
        weights[i] = i < int(residuals_.size()) ? kEqualityWeight : i < room() ? 1 : kUnbounded;
    }
    return *workspaces_[level];
  }

  int solve(const Settings& settings) {
    Qp& qp = *(last_ = &workspace());
    const size_t room = qp.lower.size() - n_;
    std::copy(Q_.begin(), Q_.end(), qp.Q.begin()), std::copy(q_.begin(), q_.end(), qp.q.begin());
    std::fill(std::copy(rows_.begin(), rows_.end(), qp.C.begin()), qp.C.end(), 0);
    for (size_t i = 0; i < room; ++i)
      std::tie(qp.lower[i], qp.upper[i]) = i < limits_.size() ? limits_[i] : std::pair{-kUnbounded, kUnbounded};
    std::copy(lower_.begin(), lower_.end(), &qp.lower[room]), std::copy(upper_.begin(), upper_.end(), &qp.upper[room]);
    qp.workspace.reload();
    qp.workspace.solve(settings);
    const int status = qp.take_answer();
    for (int k = 0; k < n_; ++k) qvel[setup.dofs[k]] = std::clamp(qp.x[k], lower_[k], upper_[k]);
    return status;
  }

  bool add_violated_pairs() {
    const size_t known = paired_.size();
    frames_.twists(layout_.tree, qvel.data(), twists_), proximity_.expect(twists_);
    for (int pair = 0; pair < setup.margins.size; ++pair) {
      if (is_row_[pair] || !proximity_.closes(pair, kApproach, setup.margins[pair] - kUnnoticed)) continue;
      is_row_[pair] = true, paired_.push_back(pair), write_pair_rows(pair);
    }
    return paired_.size() > known;
  }

  void keep_loaded_pairs(bool is_solved) {
    for (const int pair : paired_) is_row_[pair] = false;
    paired_.clear();
    for (size_t k = 0; k < row_pairs_.size() && is_solved; ++k)
      if (last_->w[first_pair_row_ + k] != 0 && !std::exchange(is_row_[row_pairs_[k]], true))
        paired_.push_back(row_pairs_[k]);
  }

  double floor_of(int pair) const { return setup.margins[pair] - max(setup.margins[pair] / 2, kLeastLeeway); }

  // Turns the step in `qvel` into a velocity, and moves by as much of it as is safe.
  void advance() {
    for (int pair = 0; pair < setup.margins.size; ++pair) {
      const bool is_low = proximity_.is_within(pair, floor_of(pair));
      before_[pair] = is_low ? proximity_.pairs[pair].bound - kUnnoticed : floor_of(pair);
    }
    for (double& speed : qvel) speed /= setup.dt;
    Inputs<double> at_start = in_;
    at_start[kQpos] = start_.data(), next_.resize(qpos.size());
    for (int halvings = 0; halvings <= kMostHalvings; ++halvings) {
      integrate(layout_.tree, at_start, qvel.data(), next_.data()), place(next_);
      int pair = 0;
      while (is_placed_ && pair < setup.margins.size && !proximity_.is_within(pair, before_[pair])) ++pair;
      if (pair == setup.margins.size) return;
      for (double& speed : qvel) speed /= 2;
    }
    std::fill(qvel.begin(), qvel.end(), 0), place(start_);
  }

  // Whether the robot is now within its limits and clear of everything.
  bool is_lawful() {
    for (const int dof : setup.dofs)
      if (const double* range = range_of(dof))
        if (position_of(dof) < range[0] - kUnnoticed || position_of(dof) > range[1] + kUnnoticed) return false;
    for (int pair = 0; pair < setup.margins.size; ++pair)
      if (before_[pair] < -kLeastLeeway && proximity_.is_within(pair, -kLeastLeeway)) return false;
    return true;
  }

  Inputs<double> in_;
  Frames frames_;
  Proximity proximity_;
  int n_, first_pair_row_ = 0;
  bool is_placed_ = false;
  std::vector<double> start_, next_, Q_, q_, lower_, upper_, rows_;
  std::vector<std::pair<double, double>> limits_;  // of the rows
  std::vector<int> paired_, row_pairs_;            // the pairs that have rows, and the pair of each such row
  std::vector<char> is_row_;
  std::vector<double> before_;  // the least distance that each pair may have after the step
  std::vector<Twist> twists_;
  Jacobians<double> jacobians_;
  std::vector<Coordinate<double>> tendons_, residuals_;
  std::vector<std::unique_ptr<Qp>> workspaces_;
  Qp* last_ = nullptr;
};

}  // namespace robodiff::physics
