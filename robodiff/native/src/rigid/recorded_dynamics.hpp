// The derivative of the recursive Newton-Euler algorithm in closed form, on a tape, after Singh, Russell and Wensing,
// "Efficient Analytical Derivatives of Rigid-Body Dynamics using Spatial Vector Algebra".
//
// Each change is taken as the moving body sees it, so that its inertia I and its axes S stay as they are. With v its
// twist, a its acceleration and  e = da - dv x v:
//
//   a move by S dq adds          (v x S) dq to dv,  and  (a x S + v x (v x S)) dq to e;
//   a joint from v to w adds     S d(qvel) to dv,   and  S d(qacc) + (v + w) x S d(qvel) to e;
//   the body's wrench changes by I e + I (dv x v) + dv x* I v + v x* I dv,  in which the linear part of dv cancels;
//   a move adds                  (S x* F) dq  to the wrench F that the parent sees.
#pragma once

#include "rigid/dynamics.hpp"
#include "rigid/recorded_frames.hpp"

namespace robodiff::physics {

class RecordedDynamics {
 public:
  // Sets `forces` to M qacc + bias(qvel). `wrenches` are the negative of those that act on each body from outside.
  void operator()(const Inputs<Var>& in, RecordedFrames& frames, const Dynamics& dynamics, const Var* qvel,
                  const Var* qacc, const Vec3<Var>& gravity, const std::vector<Spatial<Var>>& wrenches, Var* forces);

  // A body's angular velocity in its own axes, at the last call's qvel.
  Vec3<Var> spin(const Frames& frames, int body) const;

 private:
  struct Body {
    Twist twist, acceleration;
    SpatialNodes twist_change, acceleration_change;  // the angular part of dv, and e
    Wrench load;                                     // of its descendants
    SpatialNodes load_change;
  };

  void descend(const RecordedFrames& frames, int index, const Var* qvel, const Var* qacc);
  Wrench add_inertial_wrench(const Inputs<Var>& in, const Frames& frames, const SpatialInertia& inertia, int index);

  std::vector<Body> bodies_;
  SpatialSum sum_, twist_sum_;
};

}  // namespace robodiff::physics
