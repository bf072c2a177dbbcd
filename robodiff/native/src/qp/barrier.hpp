// The primal-dual point of an interior-point method, and its Newton step on the perturbed KKT conditions
//   Q x + q + [C; I]' w = 0,   sign * value + s = limit,   s z = target.
// See Tracy and Manchester, "On the Differentiability of the Primal-Dual Interior-Point Method", sections 2.2 and 4.
//
// Each finite limit of a row that is no equality is a side: sign * value + s = limit, with slack s > 0 and
// multiplier z > 0. The step is regularised proximally about the current point, so dependent rows and a singular
// Q need no special case, and the regularisation leaves no bias in the limit.
//
// An elastic side may give way by t > 0 at its penalty: sign * value + s - t = limit. The multiplier of t is
// penalty - z, so t eliminates into the side's weight and the linear system keeps its size.
#pragma once

#include "qp/optimality.hpp"

namespace robodiff {

// The proximal terms of a Newton step: rho on x, and delta, the least compliance of a row.
constexpr double kBarrierRho = 1e-12, kBarrierDelta = 1e-10;
// The share of the way to s = 0 or z = 0 that a step may go.
constexpr double kFractionToBoundary = 0.99;

// The least-squares problem of the cold start has this rho, and weighs an equality so much more than other rows.
constexpr double kStartRho = 1e-6, kStartEqualityWeight = 10;
// The first slacks and multipliers are this share of the largest variable and multiplier of that problem.
constexpr double kStartShare = 0.3;
// With no such multiplier, they are this share of curvature times slack.
constexpr double kStartCurvatureShare = 0.1;
// The least slack, and the least curvature, that a start assumes.
constexpr double kLeastStart = 1e-6;
// The factor by which the distance of the limits may lengthen the first slacks.
constexpr double kMostStartGrowth = 1e7;

// What a caller that knows its problems may change in the cold start.
struct StartHints {
  double equality_weight = kStartEqualityWeight;
  double slack_factor = 1, multiplier_factor = 1;
};

template <class System>
class Barrier {
  using Storage = typename System::Storage;
  using T = typename Storage::Scalar;

 public:
  struct Side {
    Side() : ds{}, dz{} {}  // the rest is set before use, and clearing it would show in small solves
    T limit, s, z, ds, dz;
    T residual, weight, inverse_s, inverse_z, offset;
    Mask<T> present;  // an absent side keeps s = 1, z = 0 and a zero step
    double sign;
    int row;
  };

  // The elastic part of a side. A hard side keeps t = 0, room = 1 and a zero step.
  struct Elastic {
    Elastic() : dt{}, d_room{} {}
    T t, room, dt, d_room;  // room = penalty - z
    T inverse_t, inverse_room, offset;
    Mask<T> present;
  };

  // The inverses of the step lengths at which a slack, and a multiplier, would first reach zero.
  struct Blocking {
    T primal, dual;
    T either() const { return max(primal, dual); }
  };

  Barrier(const Problem<Storage>& problem, System& system)
      : x(problem.shape.variables),
        w(problem.shape.rows),
        dx(x.size()),
        dw(w.size()),
        optimality(problem),
        p_(problem),
        system_(system),
        y_(w.size()),
        weight_(w.size()),
        offset_(w.size()),
        dv_(w.size()),
        rhs_(x.size()) {
    sides.reserve(2 * w.size()), elastics.reserve(2 * w.size());
    equalities_.reserve(w.size());
  }

  // Starts from the minimiser of the cost plus each row's squared distance from its feasible value nearest zero.
  // Aiming at the limits themselves would let one loose limit throw the start far away.
  void start_cold(StartHints hints = {}) {
    list_sides();
    for (int i = 0; i < p_.shape.rows; ++i) {
      const Mask<T> free = (p_.lower[i] == -kInfinity) & (p_.upper[i] == kInfinity);
      weight_[i] = free ? T{} : p_.is_equality(i) ? splat<T>(hints.equality_weight) : splat<T>(1);
      offset_[i] = -weight_[i] * clamp(T{}, p_.lower[i], p_.upper[i]);
    }
    for (int j = 0; j < p_.shape.variables; ++j) rhs_[j] = -p_.q[j];
    system_.factor(p_.convexity_shift + kStartRho, weight_);
    system_.solve(rhs_, offset_, weight_, x, dv_, dw);

    T violation{}, multiplier = max_norm(p_.q);
    for (const Side& side : sides) {
      const T beyond = side.present ? side.sign * dv_[side.row] - side.limit : T{};
      violation = max(beyond, violation);
      multiplier = max(side.present ? abs(dw[side.row]) : T{}, multiplier);
      // A violated elastic row has its penalty for a multiplier. Multipliers fall quickly, but are slow to rise.
      if (p_.is_elastic)
        multiplier = max((beyond > 0) & !p_.is_hard(side.row) ? p_.penalty[side.row] : T{}, multiplier);
    }
    T length = max(max(violation, kStartShare * max_norm(x)), splat<T>(kLeastStart));
    // Without curvature to hold it, the solution may lie as far away as the limits, and a start that is too small
    // makes for tiny steps. The typical distance is a geometric mean, which a few loose limits do not upset.
    if (any(p_.smallest_curvature == 0)) {
      T logarithms{}, count{};
      for (const Side& side : sides) {
        const T slack = side.limit - side.sign * dv_[side.row];
        const Mask<T> far = side.present & (slack > length);
        logarithms += logarithm(far ? slack : splat<T>(1));
        count += far ? splat<T>(1) : T{};
      }
      const T typical = min(kStartShare * exponential(logarithms / max(count, splat<T>(1))), kMostStartGrowth * length);
      length = (p_.smallest_curvature == 0) & (count > 0) ? max(typical, length) : length;
    }
    length *= hints.slack_factor;
    const T curvature = max(p_.largest_curvature, splat<T>(kLeastStart));
    const T product =
        hints.multiplier_factor * length * max(kStartShare * multiplier, kStartCurvatureShare * length * curvature);
    for (Side& side : sides) {
      side.s = side.present ? max(side.limit - side.sign * dv_[side.row], T{}) + length : splat<T>(1);
      side.z = side.present ? product / side.s : T{};
    }
    for (size_t k = 0; k < elastics.size(); ++k) {
      Side& side = sides[k];
      const T penalty = p_.penalty[side.row];
      side.z = min(side.z, 0.5 * penalty);
      side.s = side.z == 0.5 * penalty ? product / side.z : side.s;
      elastics[k].room = elastics[k].present ? penalty - side.z : splat<T>(1);
      elastics[k].t = elastics[k].present ? product / elastics[k].room : T{};
    }
    set_zero(y_);
    for (int i : equalities_) y_[i] = p_.is_equality(i) ? dw[i] : T{};
    sum_multipliers();
  }

  // Starts from a solution, moved onto s z = product at constant z - s.
  void start_from(const Solution<T>& solution, T product) {
    list_sides();
    x = solution.x;
    p_.multiply_rows(x, dv_);
    for (Side& side : sides) {
      const T lead = max(side.sign * solution.w[side.row], T{}) - max(side.limit - side.sign * dv_[side.row], T{});
      side.s = splat<T>(1), side.z = T{};
      place_on_path(side.present, lead, product, side);
    }
    for (size_t k = 0; k < elastics.size(); ++k) {
      Side& side = sides[k];
      Elastic& elastic = elastics[k];
      // The same for t and its multiplier; whichever of the two multipliers is smaller then decides the other.
      const T penalty = p_.penalty[side.row], beyond = max(side.sign * dv_[side.row] - side.limit, T{});
      const T lead = penalty - max(side.sign * solution.w[side.row], T{}) - beyond;
      const T larger = 0.5 * (abs(lead) + sqrt(lead * lead + 4 * product));
      const T room = min(lead > 0 ? larger : product / larger, 0.5 * penalty), z = min(side.z, 0.5 * penalty);
      elastic.room = elastic.present ? (room < z ? room : penalty - z) : splat<T>(1);
      side.z = elastic.present ? (room < z ? penalty - room : z) : side.z;
      side.s = elastic.present ? product / side.z : side.s;
      elastic.t = elastic.present ? product / elastic.room : T{};
    }
    set_zero(y_);
    for (int i : equalities_) y_[i] = p_.is_equality(i) ? solution.w[i] : T{};
    sum_multipliers();
  }

  // Moves each side onto s z = product at constant z - s. It does not suit elastic sides.
  void retract(Mask<T> where, T product) {
    if (!any(where)) return;
    for (Side& side : sides) place_on_path(where & side.present, side.z - side.s, product, side);
    sum_multipliers();
  }

  Residuals<T> measure(const Tolerance& tolerance) {
    evaluate();
    return optimality.judge(x, w, tolerance);
  }

  // Finds all that a Newton step needs, which is less than `measure` does.
  void evaluate() {
    optimality.evaluate(x, w);
    T sum{}, worst{};
    for (Side& side : sides) {
      side.residual = side.present ? side.sign * optimality.values[side.row] + side.s - side.limit : T{};
      sum += side.s * side.z;
      if (p_.is_elastic) side.residual -= elastic_of(side).t, sum += elastic_of(side).t * elastic_of(side).room;
      worst = max(abs(side.residual), worst);
    }
    for (int i : equalities_) worst = max(p_.is_equality(i) ? abs(optimality.values[i] - p_.upper[i]) : T{}, worst);
    mean_product = sum * inverse_count_;
    infeasibility = worst;
  }

  // Factors the Newton system at the point last evaluated.
  // No row is made stiffer than 1 / delta, nor any equality than 1 / equality_delta.
  void linearise(T rho, T delta, T equality_delta) {
    delta_ = delta;
    set_zero(weight_);
    for (Side& side : sides) {
      // Divisions are the dearest part of a small problem, so each pair of inverses shares one, or all four do.
      const T product = side.s * side.z;
      T inverse_product, softness = delta;
      if (p_.is_elastic) {
        Elastic& elastic = elastic_of(side);
        const T other = elastic.present ? elastic.t * elastic.room : splat<T>(1), inverse = 1 / (product * other);
        const T inverse_other = elastic.present ? product * inverse : T{};
        inverse_product = other * inverse;
        elastic.inverse_t = elastic.room * inverse_other, elastic.inverse_room = elastic.t * inverse_other;
        softness += elastic.t * elastic.inverse_room;
      } else {
        inverse_product = 1 / product;
      }
      side.inverse_s = side.present ? side.z * inverse_product : T{};
      side.inverse_z = side.present ? side.s * inverse_product : T{};
      side.weight = side.z / (side.s + softness * side.z);
      weight_[side.row] += side.weight;
    }
    for (int i : equalities_) weight_[i] = p_.is_equality(i) ? 1 / equality_delta : weight_[i];
    for (int j = 0; j < p_.shape.variables; ++j) rhs_[j] = -optimality.gradient[j];
    system_.factor(p_.convexity_shift + rho, weight_);
  }

  // The step towards s z = target - second_order * ds dz, with ds and dz of the step before.
  Blocking find_step(T target, T second_order) {
    set_zero(offset_);
    for (Side& side : sides) {
      side.offset = side.residual - side.s + (target - second_order * side.ds * side.dz) * side.inverse_z;
      if (p_.is_elastic) {
        Elastic& elastic = elastic_of(side);
        elastic.offset = (target - second_order * elastic.dt * elastic.d_room) * elastic.inverse_room - elastic.t;
        side.offset -= elastic.offset;
      }
      offset_[side.row] += side.sign * side.weight * side.offset;
    }
    for (int i : equalities_)
      offset_[i] = p_.is_equality(i) ? weight_[i] * (optimality.values[i] - p_.upper[i]) : offset_[i];
    system_.solve(rhs_, offset_, weight_, dx, dv_, dw);
    T blocking_s{}, blocking_z{};
    for (Side& side : sides) {
      const T change = side.sign * dv_[side.row];
      side.dz = side.weight * (change + side.offset);
      side.ds = side.present ? delta_ * side.dz - side.residual - change : T{};
      if (p_.is_elastic) {
        Elastic& elastic = elastic_of(side);
        elastic.d_room = elastic.present ? -side.dz : T{};
        elastic.dt = elastic.offset + elastic.t * elastic.inverse_room * side.dz;
        side.ds += elastic.dt;
        blocking_s = max(-elastic.dt * elastic.inverse_t, blocking_s);
        blocking_z = max(side.dz * elastic.inverse_room, blocking_z);
      }
      blocking_s = max(-side.ds * side.inverse_s, blocking_s);
      blocking_z = max(-side.dz * side.inverse_z, blocking_z);
    }
    return {blocking_s, blocking_z};
  }

  T mean_product_after(T length) const {
    T sum{};
    for (const Side& side : sides) sum += (side.s + length * side.ds) * (side.z + length * side.dz);
    for (const Elastic& elastic : elastics)
      sum += (elastic.t + length * elastic.dt) * (elastic.room + length * elastic.d_room);
    return sum * inverse_count_;
  }

  T largest_equality_multiplier() const {
    T largest{};
    for (int i : equalities_) largest = max(abs(y_[i]), largest);
    return largest;
  }

  // The largest distance of a product from its target.
  T off_centre(T target) const {
    T worst{};
    for (const Side& side : sides) worst = max(side.present ? abs(side.s * side.z - target) : T{}, worst);
    for (const Elastic& elastic : elastics)
      worst = max(elastic.present ? abs(elastic.t * elastic.room - target) : T{}, worst);
    return worst;
  }

  void advance(Mask<T> where, T length, T dual_length) {
    for (int j = 0; j < p_.shape.variables; ++j) x[j] += where ? length * dx[j] : T{};
    for (int i : equalities_) y_[i] += where & p_.is_equality(i) ? dual_length * dw[i] : T{};
    for (Side& side : sides) {
      side.s += where ? length * side.ds : T{};
      side.z += where ? dual_length * side.dz : T{};
      side.ds = side.dz = T{};
    }
    for (Elastic& elastic : elastics) {
      elastic.t += where ? length * elastic.dt : T{};
      elastic.room += where ? dual_length * elastic.d_room : T{};
      elastic.dt = elastic.d_room = T{};
    }
    sum_multipliers();
  }

  Vector<T> x, w, dx, dw;
  Vector<Side> sides;
  Vector<Elastic> elastics;  // one per side if the problem is elastic, else none
  Optimality<Storage> optimality;
  T mean_product{}, infeasibility{};

 private:
  Elastic& elastic_of(const Side& side) { return elastics[&side - sides.data()]; }

  // Sets z - s = lead and s z = product.
  static void place_on_path(Mask<T> where, T lead, T product, Side& side) {
    const T larger = 0.5 * (abs(lead) + sqrt(lead * lead + 4 * product)), smaller = product / larger;
    side.s = where ? (lead > 0 ? smaller : larger) : side.s;
    side.z = where ? (lead > 0 ? larger : smaller) : side.z;
  }

  // A side is listed if any lane has it. In the others it adds exact zeros, so no lane changes another's result.
  void list_sides() {
    sides.clear(), elastics.clear();
    equalities_.clear();
    T count{};
    for (int i = 0; i < p_.shape.rows; ++i) {
      const Mask<T> equal = p_.is_equality(i);
      if (any(equal)) equalities_.push_back(i);
      for (const double sign : {1.0, -1.0}) {
        const T limit = sign > 0 ? p_.upper[i] : -p_.lower[i];
        const Mask<T> present = (limit < kInfinity) & !equal;
        if (!any(present)) continue;
        Side& side = sides.emplace_back();
        side.limit = present ? limit : T{}, side.present = present, side.sign = sign, side.row = i;
        count += present ? splat<T>(1) : T{};
        if (!p_.is_elastic) continue;
        elastics.emplace_back().present = present & !p_.is_hard(i);
        count += elastics.back().present ? splat<T>(1) : T{};
      }
    }
    inverse_count_ = 1 / max(count, splat<T>(1));
  }

  void sum_multipliers() {
    w = y_;
    for (const Side& side : sides) w[side.row] += side.sign * side.z;
  }

  const Problem<Storage>& p_;
  System& system_;
  Vector<int> equalities_;
  Vector<T> y_, weight_, offset_, dv_, rhs_;
  T delta_{}, inverse_count_{};
};

}  // namespace robodiff
