// What a distance asks of a speed. contact/gaps.py is the same in JAX.
#pragma once

#include "linalg/vector3.hpp"

namespace robodiff::physics {

// What a gap adds to the speed at which it opens, which must then be zero or more. An overlap must shrink.
template <class S>
S gap_speed(const S& gap, const S& dt, double max_push_out) {
  return value(gap) < -max_push_out * value(dt) ? S(-max_push_out) : S(gap / dt);
}

// The share of an error that is mended per second: all in one step if that takes no great speed, and a large one in
// about 20 ms. An equality needs that to keep up with a fast linkage, and a contact to keep up with a mocap body.
template <class S>
S mending_rate(const S& error, const S& dt) {
  constexpr double kSpeed = 1, kTime = 0.02;  // m/s or rad/s, and s
  if (value(error) <= kSpeed * value(dt) || value(dt) >= kTime) return 1.0 / dt;
  return value(error) < kSpeed * kTime ? S(kSpeed / error) : S(1 / kTime);
}

// A contact's offsets in the solve that moves the positions, and in the one that completes an impact.
template <class S>
struct Offsets {
  S moving, completing;
  bool bounces = false;
};

// Newton's law of restitution, at the time of the impact. `before` is the gap's speed at the start of the step, and
// `free` that without constraints. Each stands for the middle of its step, so the speed at a share s of this one is
// free + (s - 1/2) (free - before). A rebound that would be over within a few steps is left out, so that bodies rest.
template <class S>
Offsets<S> with_bounce(const Offsets<S>& inelastic, const S& restitution, const S& gap, const S& before, const S& free,
                       const S& dt) {
  constexpr double kLeastRebound = 1e-3, kLeastSteps = 2;  // m/s, and steps until its top
  const S change = free - before, rebound = -restitution * free;
  if (!(value(gap) < -value(free) * value(dt) && value(rebound) > kLeastSteps * abs(value(change)) + kLeastRebound))
    return inelastic;
  const S share = value(gap) > 0 ? S(-gap / (free * dt)) : S(0.0);
  return {inelastic.moving - (1.0 - share) * rebound, -rebound - (1.0 + restitution) * change * (0.5 - share), true};
}

}  // namespace robodiff::physics
