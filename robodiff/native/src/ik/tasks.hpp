// The cost of a step dq: the sum over tasks of |w (J dq - gain e)|^2, with Levenberg-Marquardt damping. ik/cost.py is
// the same in JAX.
#pragma once

#include <numeric>

#include "ik/setup.hpp"
#include "rigid/kinematics.hpp"

namespace robodiff::physics {

// A task that is off by e curves the true cost by about e times the robot's length, which J'J leaves out. Damping of
// that size keeps a robot from shaking as it stretches for a target out of reach. In m, and in rad.
constexpr double kCurvatureLength = 1;

class Tasks {
 public:
  Tasks(const Topology& tree, const IkSetup& setup, const Inputs<double>& in, const Frames& frames)
      : tree_(tree), setup_(setup), in_(in), frames_(frames), n_(setup.dofs.size), variable_(tree.nv, -1) {
    for (int k = 0; k < n_; ++k) variable_[setup.dofs[k]] = k;
    posture_error_.resize(tree.nv), columns_.resize(n_);
  }

  // Of a dof, or -1 if it does not move.
  int variable(int dof) const { return variable_[dof]; }
  int target_size(int task) const {
    constexpr int kPose = 7;
    return setup_.tasks[task].kind == Task::kFrame ? kPose : setup_.tasks[task].kind == Task::kPosture ? tree_.nq : 3;
  }

  // `targets` are the tasks' in turn.
  void write_cost(const double* targets, double* Q, double* q) {
    std::fill_n(Q, n_ * n_, 0), std::fill_n(q, n_, 0);
    double damping = setup_.damping;
    const double* weights = setup_.weights.data;
    for (int task = 0; task < setup_.tasks.size; targets += target_size(task++)) {
      const int kind = setup_.tasks[task].kind;
      if (kind == Task::kPosture) {
        find_posture_error(targets);
        for (int k = 0; k < n_; ++k) {
          const double square = weights[setup_.dofs[k]] * weights[setup_.dofs[k]];
          Q[k * n_ + k] += square, q[k] -= square * setup_.gain * posture_error_[setup_.dofs[k]];
        }
        weights += tree_.nv;
        continue;
      }
      const Twist w{kind == Task::kFrame ? vector_at(weights + 3) : Vec{}, vector_at(weights)};
      const Twist error = weighted(w, kind == Task::kFrame ? frame_columns(task, targets) : centre_columns(targets));
      for (const int i : listed_) columns_[i] = weighted(w, columns_[i]);
      for (const int i : listed_) {
        q[i] -= setup_.gain * dot(columns_[i], error);
        for (const int j : listed_) {
          Q[i * n_ + j] += dot(columns_[i], columns_[j]);
          if (j == i) break;
        }
      }
      const Twist twice = weighted(w, error);
      damping += setup_.gain * kCurvatureLength * (norm(twice.linear) + norm(twice.angular));
      weights += kind == Task::kFrame ? 6 : 3;
    }
    for (int i = 0; i < n_; ++i) {
      Q[i * n_ + i] += damping;
      for (int j = 0; j < i; ++j) Q[j * n_ + i] = Q[i * n_ + j];
    }
  }

  // A distance and an angle for each task, over the rows that have a weight.
  void write_errors(const double* targets, double* errors) {
    const double* weights = setup_.weights.data;
    for (int task = 0; task < setup_.tasks.size; targets += target_size(task++), errors += 2) {
      const int kind = setup_.tasks[task].kind;
      errors[0] = errors[1] = 0;
      const auto add = [&](bool turns, double error) { errors[turns] += *weights++ > 0 ? error * error : 0; };
      if (kind == Task::kPosture) {
        find_posture_error(targets);
        for (int dof = 0; dof < tree_.nv; ++dof) add(!vanishes(frames_.axes[dof].angular), posture_error_[dof]);
      } else {
        const Twist error =
            kind == Task::kFrame ? frame_error(task, targets) : Twist{{}, vector_at(targets) - centre()};
        for (int k = 0; k < 3; ++k) add(false, error.linear[k]);
        for (int k = 0; k < 3 && kind == Task::kFrame; ++k) add(true, error.angular[k]);
      }
      errors[0] = sqrt(errors[0]), errors[1] = sqrt(errors[1]);
    }
  }

 private:
  static Twist weighted(const Twist& w, const Twist& v) {
    return {entrywise(w.angular, v.angular), entrywise(w.linear, v.linear)};
  }

  // The way to the target: in the world's axes, and as a rotation vector in the frame's own.
  Twist frame_error(int task, const double* target) {
    const int body = setup_.tasks[task].body;
    const double* mount = setup_.mounts.data + target_size(task) * task;
    arm_ = frames_.point(body, vector_at(mount));
    orientation_ = frames_.quaternion(body) * quaternion_at(mount + 3).normalized();
    return {logarithm(orientation_.conjugate() * quaternion_at(target + 3)),
            vector_at(target) - frames_.origin(body) - arm_};
  }

  // These two set the columns of the Jacobian, list those that are not zero, and return the error.
  Twist frame_columns(int task, const double* target) {
    const Twist error = frame_error(task, target);
    // A turn t of the frame lessens e by  (I - [e x] / 2 + c [e x]^2) t,  the inverse of SO(3)'s left Jacobian.
    constexpr double kAtZero = 1.0 / 12;
    const double square = dot(error.angular, error.angular), half = sqrt(square) / 2;
    const double c = square < kSmallSquaredAngle ? kAtZero : (1 - half * cos(half) / sin(half)) / square;
    const Mat e = skew(error.angular);
    const Mat slope = (Mat::diagonal(1) - 0.5 * e + c * (e * e)) * orientation_.matrix().transposed();
    listed_.clear();
    for (const int dof : tree_.body_dofs[setup_.tasks[task].body]) {
      if (variable_[dof] < 0) continue;
      listed_.push_back(variable_[dof]);
      columns_[variable_[dof]] = {slope * frames_.axes[dof].angular, frames_.axes[dof].at(arm_)};
    }
    return error;
  }

  Twist centre_columns(const double* target) {
    const Vec error = vector_at(target) - centre();
    listed_.resize(n_), std::iota(listed_.begin(), listed_.end(), 0), columns_.assign(n_, {});
    for (const int body : setup_.bodies) {
      const Vec arm = frames_.point(body, vector_at(in_[kBodyIpos] + 3 * body));
      for (const int dof : tree_.body_dofs[body])
        if (variable_[dof] >= 0)
          columns_[variable_[dof]].linear += in_[kBodyMass][body] / mass_ * frames_.axes[dof].at(arm);
    }
    return {{}, error};
  }

  Vec centre() {
    Vec moment;
    mass_ = 0;
    for (const int body : setup_.bodies) {
      mass_ += in_[kBodyMass][body];
      moment +=
          in_[kBodyMass][body] * (frames_.origin(body) + frames_.point(body, vector_at(in_[kBodyIpos] + 3 * body)));
    }
    return (1 / mass_) * moment;
  }

  void find_posture_error(const double* target) {
    for (int joint = 0; joint < tree_.jnt_type.size; ++joint) {
      int q = tree_.jnt_qpos[joint], v = tree_.jnt_dof[joint];
      for (int k = 0; k < plain_coordinates(tree_.jnt_type[joint]); ++k, ++q, ++v)
        posture_error_[v] = target[q] - in_[kQpos][q];
      if (tree_.jnt_type[joint] > kBall) continue;
      const Vec turn = logarithm(quaternion_at(in_[kQpos] + q).conjugate() * quaternion_at(target + q));
      for (int k = 0; k < 3; ++k) posture_error_[v + k] = turn[k];
    }
  }

  const Topology& tree_;
  const IkSetup& setup_;
  const Inputs<double>& in_;
  const Frames& frames_;
  int n_;
  std::vector<int> variable_, listed_;
  std::vector<Twist> columns_;
  std::vector<double> posture_error_;
  Vec arm_;
  Quaternion<double> orientation_;
  double mass_;
};

}  // namespace robodiff::physics
