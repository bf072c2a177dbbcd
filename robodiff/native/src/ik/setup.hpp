// What is fixed about an ik.Problem. ik/solver.py packs these in this order.
#pragma once

#include "linalg/span.hpp"

namespace robodiff::physics {

struct Task {
  enum Kind { kFrame, kCentreOfMass, kPosture };

  int kind, body;
};

struct IkSetup {
  explicit IkSetup(Unpacker& from)
      : tasks(from.records<Task>()),
        dofs(from.array()),
        bodies(from.array()),
        equalities(from.array()),
        ball_joints(from.array()),
        mounts(from.array<double>()),
        weights(from.array<double>()),
        most_steps(from.array<double>()),
        margins(from.array<double>()) {
    const Span<double> numbers = from.array<double>();
    dt = numbers[0], gain = numbers[1], damping = numbers[2];
  }

  Span<Task> tasks;
  Integers dofs;    // those that move, which are the QP's variables
  Integers bodies;  // those that count towards the centre of mass
  Integers equalities, ball_joints;
  Span<double> mounts;      // a position and a quaternion on its body for each task
  Span<double> weights;     // of each task's rows in turn
  Span<double> most_steps;  // of each variable
  Span<double> margins;     // of each pair
  double dt, gain, damping;
};

}  // namespace robodiff::physics
