// The problem as the solvers see it: minimise x'Qx/2 + q'x with lower <= [C; I] x <= upper.
#pragma once

#include "linalg/matrix.hpp"

namespace robodiff {

// The values of qp.Status.
enum Status : int {
  kRunning = -1,
  kSolved,
  kRecovered,
  kPrimalInfeasible,
  kDualInfeasible,
  kMaxIter,
  kTimeLimit,
  kNonConvex,
  kInvalidData,
};

// A limit of this size or more is infinite.
constexpr double kHugeLimit = 1e19;

struct Shape {
  int variables;
  int general_rows;  // the rows of C
  int rows;          // the rows of C, then a row per variable if there are bounds

  bool operator==(const Shape& other) const {
    return variables == other.variables && general_rows == other.general_rows && rows == other.rows;
  }
};

// M stores the matrices. All data are equilibrated, by powers of two:
//   user's x = column_scale * x,  user's row value = row value / row_scale,  user's cost = cost / cost_scale.
template <class M>
struct Problem {
  using T = typename M::Scalar;

  explicit Problem(Shape shape)
      : shape(shape),
        Q(shape.variables, shape.variables),
        C(shape.general_rows, shape.variables),
        q(shape.variables),
        lower(shape.rows),
        upper(shape.rows),
        penalty(shape.rows, splat<T>(kInfinity)),
        crossed(shape.rows),
        column_scale(shape.variables),
        row_scale(shape.rows),
        column_unit(shape.variables),
        row_unit(shape.rows),
        row_norm(shape.rows) {}

  // values = [C; I] x
  void multiply_rows(const Vector<T>& x, Vector<T>& values) const {
    C.multiply(x.data(), values.data());
    for (int i = shape.general_rows; i < shape.rows; ++i) values[i] = x[i - shape.general_rows];
  }

  T row_value(int i, const Vector<T>& x) const {
    return i < shape.general_rows ? C.row_times(i, x.data()) : x[i - shape.general_rows];
  }

  // out += [C; I]' w
  void add_transposed_rows(const Vector<T>& w, Vector<T>& out) const {
    C.add_transposed(w.data(), out.data());
    for (int i = shape.general_rows; i < shape.rows; ++i) out[i - shape.general_rows] += w[i];
  }

  // The signed distance of a value beyond the limits of its row. Where limits cross, the larger of the two.
  T violation(int row, T value) const {
    const T above = max(value - upper[row], T{}), below = max(lower[row] - value, T{});
    return above >= below ? above : -below;
  }

  Mask<T> is_hard(int row) const { return penalty[row] == kInfinity; }
  Mask<T> is_equality(int row) const { return (lower[row] == upper[row]) & is_hard(row); }

  // What turns a multiplier of the scaled problem into the user's.
  T multiplier_unit(int row) const { return row_scale[row] * cost_unit; }

  Shape shape;
  M Q, C;
  Vector<T> q, lower, upper;
  Vector<T> penalty;              // the cost per unit by which a row breaks its limits; infinite for a hard row
  Vector<T> crossed;              // not zero where the limits of an elastic row crossed, and were swapped
  bool is_elastic = false;        // if not, every penalty is infinite
  bool allows_nonconvex = false;  // an indefinite Q is then made up for by the convexity shift
  bool is_indefinite = false;
  Vector<T> column_scale, row_scale;
  Vector<T> column_unit, row_unit;  // the reciprocals of the scales
  Vector<T> row_norm;               // zero for a row of zeros
  T cost_scale{}, cost_unit{};
  T largest_curvature{};   // the largest diagonal entry of Q
  T smallest_curvature{};  // the smallest Cholesky pivot of Q, or zero if Q is nearly singular
  T convexity_shift{};     // what Q needs on its diagonal to make up for rounding in the user's data

  // Where the vectors are differences of large numbers, they keep the rounding of those.
  bool is_centred = false;    // x counts from a point that belongs to the problem, such as a controller's state
  double origin_size = 0;     // of the point that x counts from; see origin.hpp
  double limit_rounding = 0;  // of any limit, in the user's units
};

struct Tolerance {
  double absolute;
  double relative;
  bool is_default;   // then no far origin or huge price may widen it; see tolerance.hpp
  double precision;  // the machine epsilon of the user's data type
};

template <class T>
struct Residuals {
  T primal, dual, gap;  // in the user's units
  T error;              // the worst of the three over its tolerance: a point is optimal up to one
};

// What a method hands back, in scaled units.
template <class T>
struct Solution {
  explicit Solution(Shape shape)
      : x(shape.variables), w(shape.rows), shift(shape.rows), side(shape.rows), shift_multipliers(shape.rows) {}

  void reset(T initial_status) {
    set_zero(x), set_zero(w), set_zero(shift), set_zero(side);
    const T unknown = splat<T>(kInfinity);
    residuals = {unknown, unknown, unknown, unknown};
    status = initial_status;
    iterations = T{};
  }

  void take(Mask<T> where, const Vector<T>& new_x, const Vector<T>& new_w, const Residuals<T>& measured) {
    if (!any(where)) return;
    assign_where(where, new_x, x);
    assign_where(where, new_w, w);
    residuals = {where ? measured.primal : residuals.primal, where ? measured.dual : residuals.dual,
                 where ? measured.gap : residuals.gap, where ? measured.error : residuals.error};
  }

  Mask<T> running() const { return status == double(kRunning); }
  void finish(Mask<T> where, Status outcome) { status = where ? splat<T>(outcome) : status; }

  Vector<T> x, w, shift;
  Vector<T> side;  // +1 at the upper limit, -1 at the lower, 0 for a slack row; doubled beyond an elastic limit
  Vector<T> shift_multipliers;  // the multipliers of recovery's least-squares problem, in the user's units
  Residuals<T> residuals{};
  T status{}, iterations{};
};

}  // namespace robodiff
