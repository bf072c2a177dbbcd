// Where a control problem in stage form lies in a QP. mpc/solvers/stages.py defines the form.
//
// The variables are [z_0, u_0, z_1, ..., z_T]. The rows are the dynamics, which begin with the given z_0; then the
// stages' own rows; then the bounds.
#pragma once

#include "qp/problem.hpp"

namespace robodiff {

// Stage T is the terminal one, which has no input.
struct StageLayout {
  int horizon, states, inputs, stage_rows, terminal_rows;

  int width(int t) const { return t < horizon ? states + inputs : states; }
  int height(int t) const { return t < horizon ? stage_rows : terminal_rows; }
  int first_variable(int t) const { return t * (states + inputs); }
  int first_row(int t) const { return dynamics_rows() + t * stage_rows; }

  int variables() const { return first_variable(horizon) + states; }
  int dynamics_rows() const { return (horizon + 1) * states; }
  int general_rows() const { return first_row(horizon) + terminal_rows; }
  Shape shape() const { return {variables(), general_rows(), general_rows() + variables()}; }

  // The entries of a plan are the variables, and then the values of the stages' rows.
  int entries() const { return shape().rows - dynamics_rows(); }
  int row_of_entry(int e) const { return e < variables() ? general_rows() + e : dynamics_rows() + e - variables(); }
};

}  // namespace robodiff
