// Minimises a proximal subproblem through its dual, a few rows at a time (Lawson and Hanson's active-set method).
//
// With stiff penalties, a Newton step stops at the first row in its way and may take many more to undo a poor
// guess. Pivoting adds only the most violated rows, and each pivot is one update of the factorization. So it is the
// quicker way from a warm start, where updates are cheap.
#pragma once

#include <utility>

#include "qp/semismooth_newton.hpp"

namespace robodiff {

// Rows to add in one step where updates are cheap. A few cost little more than one, and most turn out to be needed.
constexpr int kPivotBatch = 4;
// Beside the size of x. A row that is violated by less is not added.
constexpr double kPivotNoise = 1e-13;

// The pivots after which Newton steps are the better bet. Where each costs a factorization, that is almost at once.
template <class System>
int most_pivots(Shape shape) {
  constexpr int kForAnySize = 20, kPerVariable = 4, kWithFactorizations = 3;
  return System::kUpdatesCheaply ? kForAnySize + kPerVariable * shape.variables : kWithFactorizations;
}

template <class System>
class Pivoting {
  using Storage = typename System::Storage;
  // Such a system offers its solve in parts, and updates by a row. Any other factors and solves whole.
  static constexpr bool kInParts = System::kUpdatesCheaply;

 public:
  Pivoting(const Problem<Storage>& problem, Subproblem<System>& point)
      : p_(problem),
        point_(point),
        rhs_(point.x.size()),
        weight_(point.w.size()),
        offset_(weight_),
        target_(weight_),
        excesses_(weight_.size() + kLanes),
        target_x_(kInParts ? 0 : rhs_.size()),
        target_values_(kInParts ? 0 : weight_.size()) {
    active_.reserve(weight_.size()), candidates_.reserve(weight_.size()), worst_.reserve(weight_.size());
  }

  // Takes the rows with a multiplier, and the equalities, as active. The limits must not cross.
  void start() {
    for (const Row& row : active_) weight_[row.index] = offset_[row.index] = 0;
    active_.clear(), candidates_.clear();
    for (int i = 0; i < p_.shape.rows; ++i) {
      double& w = point_.w[i];
      if (w == 0 && !p_.is_equality(i)) continue;
      w = abs(w > 0 ? p_.upper[i] : p_.lower[i]) < kInfinity ? clamp(w, -p_.penalty[i], p_.penalty[i]) : 0;
      if (w != 0 ? abs(w) < p_.penalty[i] : p_.is_equality(i)) activate(i, w > 0 ? 1 : -1);
    }
    point_.system.factor(point_.rho, weight_);
    set_rhs();
  }

  // Moves towards the minimiser on the active rows, then drops or adds some. True if it is the subproblem's own.
  bool step() {
    find_target();

    double length = 1, stop = 0;
    Row* blocking = nullptr;
    for (Row& row : active_) {
      const double w = point_.w[row.index], target = target_[row.index];
      const double allowed = allowed_multiplier(row);
      if (allowed == target) continue;
      if (const double reached = (w - allowed) / (w - target); reached <= length)
        length = reached, stop = allowed, blocking = &row;
    }
    double largest = 0;
    for (const Row& row : active_) {
      double& w = point_.w[row.index];
      w = blocking ? w + length * (target_[row.index] - w) : target_[row.index];
      largest = max(abs(w), largest);
    }
    largest_multiplier = largest;
    if (batch > 1 && blocking && stop == 0 && point_.w[blocking->index] == 0) return drop_needless(), false;
    if (blocking) {
      const int row = std::exchange(*blocking, active_.back()).index;
      active_.pop_back();
      point_.w[row] = stop, weight_[row] = offset_[row] = 0;
      update_system(row);
      if (stop != 0) set_rhs();
      return false;
    }

    move_to_target();
    // The rows that were violated at the last look at all of them are the likeliest to be so still.
    for (const int i : candidates_) point_.values[i] = p_.row_value(i, point_.x);
    if (add_most_violated()) return false;
    p_.multiply_rows(point_.x, point_.values);
    find_candidates();
    return !add_most_violated();
  }

  // The minimiser leaves each active row beyond its limit by mu times the change of its multiplier. Solving again about
  // the new multipliers removes that. Call it once `step` has returned true.
  void remove_bias() {
    if (active_.empty()) return;
    for (const Row& row : active_) offset_[row.index] += point_.w[row.index] - point_.centre_w[row.index];
    set_rhs();
    find_target();
    move_to_target();
    for (const Row& row : active_) point_.w[row.index] = allowed_multiplier(row);
  }

  bool has_active_rows() const { return !active_.empty(); }

  int batch = 1;  // the most rows to add in one step
  double largest_multiplier = 0;

 private:
  struct Row {
    int index;
    double sign;  // that its multiplier must have; zero for an equality
  };

  // The nearest to its target that has the right sign and is within the penalty.
  double allowed_multiplier(const Row& row) const {
    const double target = target_[row.index];
    return row.sign == 0 ? target : row.sign * clamp(row.sign * target, 0.0, p_.penalty[row.index]);
  }

  double shifted_value(int i) const { return point_.values[i] + point_.mu[i] * point_.centre_w[i]; }

  // How far a row that is not active lies on the wrong side: of its limits or, once it has given way, of its penalty.
  double excess(int i) const {
    const double t = shifted_value(i), w = point_.w[i], above = t - p_.upper[i], below = p_.lower[i] - t;
    const double held_back = point_.mu[i] * abs(w) - (w > 0 ? above : below);
    return w == 0 ? max(above, below) : held_back;
  }

  // Two passes, because the first vectorises and leaves the second next to nothing to do.
  void find_candidates() {
    double* __restrict excesses = excesses_.data();
    const int rows = p_.shape.rows;
    for (int i = 0; i < rows; ++i) {
      const double amount = excess(i);
      excesses[i] = weight_[i] == 0 ? amount : 0;
    }
    for (int first = 0; first < rows; first += kLanes)
      if (any(load_lanes(excesses + first) > 0))
        for (int i = first; i < first + kLanes; ++i)
          if (excesses[i] > 0) candidates_.push_back(i);
  }

  // A row that has given way has its penalty for a multiplier, which joins the linear cost.
  void set_rhs() {
    for (int j = 0; j < p_.shape.variables; ++j) rhs_[j] = point_.rho * point_.centre_x[j] - point_.linear_cost(j);
    if (p_.is_elastic) {
      for (int i = 0; i < p_.shape.rows; ++i) target_[i] = weight_[i] == 0 ? -point_.w[i] : 0;
      p_.add_transposed_rows(target_, rhs_);
    }
    if constexpr (kInParts) point_.system.set_rhs(rhs_);
  }

  void update_system(int row) {
    if constexpr (kInParts) return point_.system.update(row, weight_);
    point_.system.factor(point_.rho, weight_);
  }

  // The multipliers of the minimiser on the active rows.
  void find_target() {
    if constexpr (kInParts) return point_.system.solve_multipliers(rhs_, offset_, weight_, target_);
    point_.system.solve(rhs_, offset_, weight_, target_x_, target_values_, target_);
  }

  void move_to_target() {
    if constexpr (kInParts) return point_.system.solve_point(point_.x);
    point_.x = target_x_;
  }

  // Also strikes off the candidates that are active or no longer violated.
  bool add_most_violated() {
    if (candidates_.empty()) return false;
    const double noise = kPivotNoise * max_norm(point_.x);
    worst_.clear();
    for (const int i : candidates_)
      if (weight_[i] == 0 && excess(i) > noise) worst_.emplace_back(-excess(i), i);
    candidates_.clear();
    for (const auto& entry : worst_) candidates_.push_back(entry.second);
    if (worst_.empty()) return false;

    const int count = std::min<int>(batch, worst_.size());
    std::partial_sort(worst_.begin(), worst_.begin() + count, worst_.end());
    bool rhs_changes = false;
    for (int k = 0; k < count; ++k) {
      const int row = worst_[k].second;
      const double w = point_.w[row];
      activate(row, (w == 0 ? shifted_value(row) > p_.upper[row] : w > 0) ? 1 : -1);
      rhs_changes |= w != 0;
    }
    count == 1 ? update_system(worst_[0].second) : point_.system.factor(point_.rho, weight_);
    if (rhs_changes) set_rhs();
    return true;
  }

  // Drops the rows that have no multiplier yet and are heading for one of the wrong sign.
  void drop_needless() {
    for (int k = active_.size() - 1; k >= 0; --k) {
      const Row row = active_[k];
      if (point_.w[row.index] != 0 || row.sign * target_[row.index] >= 0) continue;
      active_[k] = active_.back(), active_.pop_back();
      weight_[row.index] = offset_[row.index] = 0;
    }
    point_.system.factor(point_.rho, weight_);
  }

  void activate(int i, double side) {
    active_.push_back({i, p_.is_equality(i) ? 0 : side});
    weight_[i] = 1 / point_.mu[i];
    offset_[i] = point_.centre_w[i] - weight_[i] * (side > 0 ? p_.upper[i] : p_.lower[i]);
  }

  const Problem<Storage>& p_;
  Subproblem<System>& point_;
  Vector<double> rhs_, weight_, offset_, target_, excesses_, target_x_, target_values_;
  Vector<Row> active_;
  Vector<int> candidates_;
  Vector<std::pair<double, int>> worst_;  // minus the excess, and the row
};

}  // namespace robodiff
