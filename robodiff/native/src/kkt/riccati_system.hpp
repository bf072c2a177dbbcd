// The KKT system of a control problem, by a Riccati recursion: time and memory are linear in the horizon, and no
// power of the plant's matrix is ever formed. The interface is that of normal_equations.hpp.
//
// The dynamics  F y - e = 0,  where e is the next state in the units of those rows, have a finite weight 1 / D. If
// the cost to go is e'Pe / 2 + p'e, eliminating e leaves the same form in F y, with
//   P~ = (P^-1 + D)^-1  and  p~ = p + P~ D (t - p),
// and the multipliers of the dynamics are P~ F y + p~. No large terms cancel, as they do in the normal equations.
#pragma once

#include "kkt/guard.hpp"
#include "mpc/stage_matrix.hpp"

namespace robodiff {

class RiccatiSystem {
 public:
  using Storage = StageMatrix;
  static constexpr bool kUpdatesCheaply = false;
  static constexpr double kHandover = 1e-6;
  static constexpr double kMostCorrections = kInfinity;

  // Without `use_cost`, Q is taken as zero.
  RiccatiSystem(const Problem<Storage>& problem, bool use_cost)
      : p_(problem),
        layout_(problem.C.layout),
        nz_(layout_.states),
        ny_(layout_.width(0)),
        z_stride_(padded(nz_)),
        y_stride_(padded(ny_)),
        use_cost_(use_cost),
        costs_to_go_(size_t(layout_.horizon + 1) * nz_ * z_stride_),
        gains_(size_t(layout_.horizon) * layout_.inputs * y_stride_),
        inverse_pivots_(layout_.variables()),
        compliance_(layout_.dynamics_rows()),
        to_state_(layout_.dynamics_rows()),
        factored_weight_(problem.shape.rows),
        stage_(y_stride_ * y_stride_),
        product_(std::max({z_stride_, layout_.stage_rows, layout_.terminal_rows}) * y_stride_),
        scratch_(y_stride_) {}

  // The smallest pivot of Q + relative * |diag Q| + absolute * I, or zero if one is not positive.
  double smallest_cost_pivot(double relative, double absolute) {
    double smallest = kInfinity;
    for (int t = 0; t <= layout_.horizon; ++t) {
      const int first = layout_.first_variable(t), width = layout_.width(t), stride = padded(width);
      const bool is_dense = start_stage(t, true);
      for (int k = 0; k < width; ++k)
        stage_[k * stride + k] = p_.Q.diagonal(first + k) + relative * abs(p_.Q.diagonal(first + k)) + absolute;
      for (int k = width - 1; k >= 0; --k) {
        const double pivot = stage_[k * stride + k];
        if (!(pivot > 0)) return 0;
        smallest = min(pivot, smallest);
        if (is_dense) eliminate(k, 1 / pivot, stride, scratch_.data());
      }
    }
    return smallest;
  }

  // Call it when Q or C has changed.
  void forget() {
    rho_ = -1;
    for (size_t i = 0; i < to_state_.size(); ++i) to_state_[i] = -1 / p_.C.lone[i];
  }

  // A stage depends only on later ones, so those after the last weight that changed are kept.
  void factor(double rho, const Vector<double>& weight) {
    const int last = rho == rho_ ? last_changed_stage(weight) : layout_.horizon;
    if (last < 0) return;
    rho_ = rho, factored_weight_ = weight;
    for (int t = last; t >= 0; --t) {
      gather_stage(t, weight);
      const int first = layout_.first_variable(t);
      for (int k = layout_.width(t) - 1; k >= nz_; --k) {
        inverse_pivots_[first + k] = 1 / max(abs(stage_[k * y_stride_ + k]), max(rho, kLeastPivot));
        eliminate(k, inverse_pivots_[first + k], y_stride_, gain(t, k));
      }
      soften_cost_to_go(t, weight);
    }
  }

  void solve(const Vector<double>& r, const Vector<double>& t, const Vector<double>& weight, Vector<double>& dx,
             Vector<double>& dv, Vector<double>& dw) {
    const int bounds = p_.shape.general_rows;
    for (int j = 0; j < p_.shape.variables; ++j) dx[j] = t[bounds + j] - r[j];
    sweep_back(t.data(), dx.data(), dw.data());
    sweep_forward(t.data(), dx.data(), dv.data(), dw.data());
    std::copy(dx.begin(), dx.end(), dv.begin() + bounds);
    for (int i = layout_.dynamics_rows(); i < p_.shape.rows; ++i) dw[i] = weight[i] * dv[i] + t[i];
  }

 private:
  // A compliance that changes the cost to go by less than this fraction is left to the callers' refinement.
  static constexpr double kNegligible = 1e-8;
  // For an input with no cost and no effect, so that its inverse stays finite.
  static constexpr double kLeastPivot = 1e-100;

  double* cost_to_go(int t) { return costs_to_go_.data() + size_t(t) * nz_ * z_stride_; }
  double* gain(int t, int k) { return gains_.data() + (size_t(t) * layout_.inputs + k - nz_) * y_stride_; }
  const double* dynamics(int t) const { return p_.C.block_at((t + 1) * nz_); }
  const double* own_rows(int t) const { return p_.C.block_at(layout_.first_row(t)); }

  int last_changed_stage(const Vector<double>& weight) const {
    const auto last_in = [&](int begin, int end, int per_stage) {
      while (end > begin && weight[end - 1] == factored_weight_[end - 1]) --end;
      return end == begin ? -1 : per_stage == 0 ? layout_.horizon : (end - 1 - begin) / per_stage;
    };
    const int own = layout_.dynamics_rows(), bounds = p_.shape.general_rows;
    const int last =
        std::max({last_in(0, own, nz_), last_in(own, bounds, layout_.stage_rows), last_in(bounds, p_.shape.rows, ny_)});
    return std::min(last, layout_.horizon);
  }

  // Sets the stage's matrix to the cost off its diagonal. False if that is zero.
  bool start_stage(int t, bool use_cost) {
    const double* cost = use_cost ? p_.Q.block_at(layout_.first_variable(t)) : nullptr;
    const int size = layout_.width(t) * padded(layout_.width(t));
    cost ? std::copy_n(cost, size, stage_.data()) : std::fill_n(stage_.data(), size, 0.0);
    return cost;
  }

  // The lower triangle of H + rho I + the bounds' weights + G'WG + F'P~F.
  void gather_stage(int t, const Vector<double>& weight) {
    const int first = layout_.first_variable(t), width = layout_.width(t), stride = padded(width);
    start_stage(t, use_cost_);
    if (t < layout_.horizon) {
      multiply_blocks<false>(cost_to_go(t + 1), z_stride_, dynamics(t), nz_, nz_, stride, product_.data());
      multiply_blocks<true>(dynamics(t), stride, product_.data(), nz_, width, stride, stage_.data());
    }
    if (const int height = layout_.height(t); height > 0) {
      const double *rows = own_rows(t), *row_weight = &weight[layout_.first_row(t)];
      for (int i = 0; i < height; ++i)
        for (int j = i * stride; j < (i + 1) * stride; j += kLanes)
          store_lanes(row_weight[i] * load_lanes(rows + j), &product_[j]);
      multiply_blocks<true>(rows, stride, product_.data(), height, width, stride, stage_.data());
    }
    // The diagonal grows by its own rounding, so that the matrix stays definite beside stiff rows.
    const double* bound_weight = &weight[p_.shape.general_rows + first];
    for (int k = 0; k < width; ++k) {
      double& entry = stage_[k * stride + k];
      entry = abs(entry) * (1 + kDiagonalGuard) + rho_ + bound_weight[k] + (use_cost_ ? p_.Q.diagonal(first + k) : 0);
    }
  }

  // Eliminates variable k from the ones before it, in the lower triangle. `ratios` takes its row over its pivot.
  void eliminate(int k, double inverse_pivot, int stride, double* ratios) {
    const double* row = &stage_[k * stride];
    for (int j = 0; j < k; j += kLanes) {
      const Lanes ratio = inverse_pivot * load_lanes(row + j);
      store_lanes(ratio, ratios + j);
      double* entry = &stage_[j * stride + j];
      for (int i = j; i < k; ++i, entry += stride) store_lanes(load_lanes(entry) - row[i] * ratio, entry);
    }
  }

  // From the stage's matrix to P~, by letting one row of the dynamics give way at a time.
  void soften_cost_to_go(int t, const Vector<double>& weight) {
    const int nz = nz_, stride = z_stride_, stage_stride = padded(layout_.width(t));
    const double* unit = &to_state_[t * nz];
    double *P = cost_to_go(t), *row = scratch_.data();
    for (int i = 0; i < nz; ++i)
      for (int j = 0; j <= i; ++j)
        P[i * stride + j] = P[j * stride + i] = stage_[i * stage_stride + j] * unit[i] * unit[j];
    for (int k = 0; k < nz; ++k) {
      const double stiffness = weight[t * nz + k], own = abs(P[k * stride + k]);
      compliance_[t * nz + k] = 1 / stiffness;
      if (own < kNegligible * stiffness) continue;
      const double inverse = 1 / (own + stiffness);
      for (int j = 0; j < stride; j += kLanes) store_lanes(load_lanes(P + k * stride + j), row + j);
      for (int j = 0; j < stride; j += kLanes) {
        const Lanes ratio = inverse * load_lanes(row + j);
        double* entry = P + j;
        for (int i = 0; i < nz; ++i, entry += stride) store_lanes(load_lanes(entry) - row[i] * ratio, entry);
      }
    }
  }

  // `slope` holds each variable's own linear cost, and is left with what later variables add. `costate` takes p~.
  void sweep_back(const double* offset, double* slope, double* costate) {
    const int nz = nz_, ny = ny_;
    double* gap = scratch_.data();
    for (int t = layout_.horizon; t >= 0; --t) {
      double* own = slope + layout_.first_variable(t);
      if (const int height = layout_.height(t); height > 0)
        add_rows(offset + layout_.first_row(t), height, own_rows(t), layout_.width(t), own);
      if (t < layout_.horizon) {
        add_rows(costate + (t + 1) * nz, nz, dynamics(t), ny, own);
        for (int k = ny - 1; k >= nz; --k) add_scaled(-own[k], gain(t, k), own, k);
      }
      for (int k = 0, i = t * nz; k < nz; ++k, ++i) {
        costate[i] = own[k] * to_state_[i];
        gap[k] = compliance_[i] * (offset[i] - costate[i]);
      }
      add_rows(gap, nz, cost_to_go(t), nz, costate + t * nz);
    }
  }

  // Turns the slopes in `dx` into the step, and the costates in `dw` into multipliers.
  void sweep_forward(const double* offset, double* dx, double* dv, double* dw) {
    const int nz = nz_, ny = ny_;
    double* reached = scratch_.data();
    std::fill_n(reached, nz, 0.0);
    for (int t = 0; t <= layout_.horizon; ++t) {
      const int first = layout_.first_variable(t);
      double* own = dx + first;
      add_rows(reached, nz, cost_to_go(t), nz, dw + t * nz);
      for (int k = 0, i = t * nz; k < nz; ++k, ++i) {
        dv[i] = compliance_[i] * (dw[i] - offset[i]);
        own[k] = (reached[k] - dv[i]) * to_state_[i];
      }
      if (t < layout_.horizon) {
        for (int k = nz; k < ny; ++k) own[k] = -own[k] * inverse_pivots_[first + k] - dot(gain(t, k), own, k);
        multiply_rows(dynamics(t), nz, ny, own, reached);
      }
      if (const int height = layout_.height(t); height > 0)
        multiply_rows(own_rows(t), height, layout_.width(t), own, dv + layout_.first_row(t));
    }
  }

  const Problem<Storage>& p_;
  StageLayout layout_;
  int nz_, ny_, z_stride_, y_stride_;
  bool use_cost_;
  double rho_ = -1;
  Vector<double> costs_to_go_, gains_, inverse_pivots_, compliance_;
  Vector<double> to_state_;  // z = to_state * e
  Vector<double> factored_weight_, stage_, product_, scratch_;
};

}  // namespace robodiff
