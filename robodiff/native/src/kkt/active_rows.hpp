// The KKT system of a dense problem in which few rows have a weight, and few weights change between steps.
//
// With Q + rho I = L L' and m_i = L^-1 (row i), the multipliers solve a system in the Schur complement
// S = M M' + W^-1 of the weighted rows. The Cholesky factor of S is updated as rows come and go, and is kept from one
// solve to the next. The interface is that of normal_equations.hpp; a row without weight must have t = 0.
#pragma once

#include <optional>
#include <utility>

#include "kkt/normal_equations.hpp"
#include "linalg/cost_root.hpp"
#include "linalg/gram_factor.hpp"

namespace robodiff {

class ActiveRows {
 public:
  using Storage = Matrix<double>;
  static constexpr bool kUpdatesCheaply = true;

  ActiveRows(const Problem<Storage>& problem, bool use_cost)
      : p_(problem),
        n_(problem.shape.variables),
        capacity_(std::min(problem.shape.rows, kRowsPerVariable * n_ + kRowsForAnySize)),
        use_cost_(use_cost),
        root_(n_),
        whitened_(problem.shape.rows, (n_ + kLanes - 1) / kLanes * kLanes),
        factor_(capacity_),
        is_whitened_(problem.shape.rows),
        length_(problem.shape.rows),
        factored_weight_(problem.shape.rows),
        products_(capacity_ + 4),
        lane_products_(capacity_ + 4),
        new_rows_(n_),
        projected_(capacity_),
        substituted_(capacity_ + kLanes),
        multipliers_(capacity_ + kLanes),
        whitened_rhs_(n_),
        y_(n_) {
    if (capacity_ < problem.shape.rows) crowded_system_.emplace(problem, use_cost), dv_.resize(problem.shape.rows);
    members_.reserve(capacity_);
  }

  double smallest_cost_pivot(double relative, double absolute) {
    // A definite Q needs its own factor next, and that can answer too if every eigenvalue is well above the shift.
    if (relative == 0 && absolute < 0) {
      const double pivot = root_.factor(p_.Q, 0, 0);
      if (pivot == 0) return 0;
      begin_with(0);
      if (-absolute * root_.invert() < 0.5) return pivot + absolute;
    }
    return root_.factor(p_.Q, relative, absolute);
  }

  // Call it when Q or C has changed.
  void forget() { rho_ = -1; }

  // Whether the last factorization fell back on the normal equations, which cannot take extreme weights.
  bool is_crowded() const { return crowded_; }

  void factor(double rho, const Vector<double>& weight) {
    if (rho != rho_) factor_cost(rho);
    int64_t count = 0;
    for (const double entry : weight) count += entry != 0;
    crowded_ = count > capacity_;
    if (crowded_) return crowded_system_->factor(rho, weight);

    int stale = 0;
    for (const int row : members_) stale += weight[row] != factored_weight_[row];
    if (stale > 0 && 2 * stale >= size()) clear();
    for (int k = size() - 1; k >= 0; --k)
      if (weight[members_[k]] != factored_weight_[members_[k]]) remove(k);
    const int kept = size();
    for (int row = 0; size() < count; ++row)
      if (weight[row] != factored_weight_[row]) enrol(row, weight[row]);
    extend_factor(kept);
  }

  // The same, when only this row has gained or lost its weight since the last factorization.
  void update(int row, const Vector<double>& weight) {
    if (crowded_ || size() == capacity_) return factor(rho_, weight);
    if (weight[row] == 0) return remove(std::find(members_.begin(), members_.end(), row) - members_.begin());
    enrol(row, weight[row]);
    append(size() - 1);
  }

  void solve(const Vector<double>& r, const Vector<double>& t, const Vector<double>& weight, Vector<double>& dx,
             Vector<double>& dv, Vector<double>& dw) {
    if (crowded_) return crowded_system_->solve(r, t, weight, dx, dv, dw);
    set_rhs(r);
    set_zero(dw);
    solve_multipliers(r, t, weight, dw);
    solve_point(dx);
    p_.multiply_rows(dx, dv);
  }

  // The same solve in parts, for a run of them in which r, and t on the rows that stay, do not change.
  void set_rhs(const Vector<double>& r) {
    root_.whiten(r.data(), whitened_rhs_.data());
    projected_count_ = substituted_count_ = 0;
  }

  // Writes dw on the weighted rows.
  void solve_multipliers(const Vector<double>& r, const Vector<double>& t, const Vector<double>& weight,
                         Vector<double>& dw) {
    if (crowded_) return crowded_system_->solve(r, t, weight, y_, dv_, dw);
    for (int k = std::exchange(projected_count_, size()); k < size(); ++k) {
      const int row = members_[k];
      projected_[k] = dot(whitened_.row(row), whitened_rhs_.data(), length_[row]) + t[row] / weight[row];
    }
    const int known = std::exchange(substituted_count_, size());
    std::copy(projected_.begin() + known, projected_.begin() + size(), substituted_.begin() + known);
    factor_.substitute_forward(substituted_.data(), known);
    factor_.substitute_backward(substituted_.data(), multipliers_.data());
    for (int k = 0; k < size(); ++k) dw[members_[k]] = -multipliers_[k];
  }

  void solve_point(Vector<double>& dx) {
    if (crowded_) return void(dx = y_);
    y_ = whitened_rhs_;
    int k = 0;
    for (const int* rows = members_.data(); k + 4 <= size(); k += 4, rows += 4) {
      const int length = std::max({length_[rows[0]], length_[rows[1]], length_[rows[2]], length_[rows[3]]});
      add_four_scaled(&multipliers_[k], whitened_.row(rows[0]), whitened_.row(rows[1]), whitened_.row(rows[2]),
                      whitened_.row(rows[3]), y_.data(), 0, length);
    }
    for (; k < size(); ++k) add_scaled(multipliers_[k], whitened_.row(members_[k]), y_.data(), length_[members_[k]]);
    root_.unwhiten(y_.data(), dx.data());
  }

 private:
  // With more weighted rows than this, the normal equations are the smaller system by far.
  static constexpr int kRowsPerVariable = 4, kRowsForAnySize = 8;
  // A cost that rounding has left indefinite gets a shift that grows so until it factors.
  static constexpr double kLeastShift = 1e-14, kShiftGrowth = 10;

  int size() const { return members_.size(); }

  void clear() {
    for (const int row : members_) factored_weight_[row] = 0;
    members_.clear(), factor_.clear();
    projected_count_ = substituted_count_ = 0;
  }

  // Drops all that was built on the last factor of the cost.
  void begin_with(double rho) {
    rho_ = rho;
    clear();
    std::fill(is_whitened_.begin(), is_whitened_.end(), false);
  }

  void factor_cost(double rho) {
    begin_with(rho);
    if (!use_cost_) return root_.set_uniform(rho);
    for (double shift = rho; shift < kInfinity && root_.factor(p_.Q, 0, shift) == 0;)
      shift = kShiftGrowth * shift + kLeastShift;
    root_.invert();
  }

  void whiten_row(int row) {
    const double* entries = y_.data();
    if (row < p_.shape.general_rows) {
      entries = p_.C.row(row);
    } else {
      set_zero(y_);
      y_[row - p_.shape.general_rows] = 1;
    }
    root_.whiten(entries, whitened_.row(row));
    length_[row] = n_;
    while (length_[row] > 0 && whitened_.row(row)[length_[row] - 1] == 0) --length_[row];
    is_whitened_[row] = true;
  }

  void enrol(int row, double weight) {
    if (!is_whitened_[row]) whiten_row(row);
    members_.push_back(row);
    factored_weight_[row] = weight;
  }

  // Brings the members from `first` on into the factor.
  void extend_factor(int first) {
    for (; first + kLanes <= size(); first += kLanes) append_lanes(first);
    for (; first < size(); ++first) append(first);
  }

  // Calls visit(k, rows, length) for the members before `end`, four at a time. The last four may repeat one.
  template <class Visit>
  void visit_fours(int end, Visit visit) const {
    for (int k = 0; k < end; k += 4) {
      const double* rows[4];
      int length = 0;
      for (int j = 0; j < 4; ++j) {
        const int row = members_[std::min(k + j, end - 1)];
        rows[j] = whitened_.row(row), length = std::max(length_[row], length);
      }
      visit(k, rows, length);
    }
  }

  void append(int position) {
    const int row = members_[position];
    const double* own = whitened_.row(row);
    visit_fours(position + 1, [&](int k, const double* const* rows, int length) {
      Lanes sums[4] = {};
      for (int j = 0, end = std::min(length, length_[row]); j < end; j += kLanes)
        for (int i = 0; i < 4; ++i) sums[i] += load_lanes(rows[i] + j) * load_lanes(own + j);
      add_across<4>(sums, &products_[k]);
    });
    factor_.append(products_.data(), 1 / factored_weight_[row]);
  }

  void append_lanes(int first) {
    Lanes diagonal{};
    int longest = 0;
    for (int lane = 0; lane < kLanes; ++lane) longest = std::max(length_[members_[first + lane]], longest);
    for (int lane = 0; lane < kLanes; ++lane) {
      const int row = members_[first + lane];
      diagonal[lane] = 1 / factored_weight_[row];
      for (int j = 0; j < longest; ++j) new_rows_[j][lane] = whitened_.row(row)[j];
    }
    visit_fours(first + kLanes, [&](int k, const double* const* rows, int length) {
      Lanes sums[4] = {};
      for (int j = 0, end = std::min(length, longest); j < end; ++j)
        for (int i = 0; i < 4; ++i) sums[i] += rows[i][j] * new_rows_[j];
      for (int i = 0; i < 4; ++i) lane_products_[k + i] = sums[i];
    });
    factor_.append(lane_products_.data(), diagonal);
  }

  void remove(int position) {
    factored_weight_[members_[position]] = 0;
    members_.erase(members_.begin() + position);
    substituted_count_ = std::min(position, substituted_count_);
    if (position < projected_count_) {
      std::copy(projected_.begin() + position + 1, projected_.begin() + projected_count_,
                projected_.begin() + position);
      --projected_count_;
    }
    factor_.remove(position);
  }

  const Problem<Storage>& p_;
  int n_, capacity_;
  bool use_cost_, crowded_ = false;
  double rho_ = -1;
  std::optional<NormalEquations<double>> crowded_system_;  // cheaper once the weighted rows far outnumber the variables
  CostRoot root_;
  Storage whitened_;  // padded to whole lanes
  GramFactor factor_;
  Vector<char> is_whitened_;
  Vector<int> length_, members_;
  Vector<double> factored_weight_, products_;
  Vector<Lanes> lane_products_, new_rows_;
  Vector<double> projected_, substituted_, multipliers_;  // the right-hand side of S, F^-1 of that, and -dw
  Vector<double> whitened_rhs_, y_, dv_;
  int projected_count_ = 0, substituted_count_ = 0;
};

}  // namespace robodiff
