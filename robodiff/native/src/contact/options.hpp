// What contact.Dynamic and contact.Quasistatic choose, and how a step ends.
#pragma once

#include "collision/geoms.hpp"
#include "rigid/mechanism.hpp"

namespace robodiff::physics {

// The numbers of contact.Status.
enum class StepStatus : int {
  kSolved = 0,
  kRecovered = 1,
  kMaxIter = 4,
  kNonConvex = 6,
  kInvalidData = 7,
  kNoEquilibrium = 13,
};

struct Options {
  Options() = default;
  explicit Options(Unpacker& from) {
    const Integers whole = from.array();
    const Span<double> real = from.array<double>();
    is_quasistatic = whole[0], coulomb = whole[1], smooth_motion = whole[2];
    directions = whole[3], max_iter = whole[4], listed = whole[5];
    max_push_out = real[0], tolerance = real[1], regularization = real[2], smooth_geometry = real[3];
  }

  bool is_quasistatic, coulomb, smooth_motion;
  int directions, max_iter;
  int listed;  // how many contacts are reported, and take part in smoothing
  double max_push_out, tolerance, regularization, smooth_geometry;
};

// All that is fixed over a call. It points into the packed words.
struct Layout {
  void read(const int32_t* words) {
    Unpacker from(words);
    options = Options(from), tree = Topology(from), mechanism = Mechanism(from), geoms.read(from);
  }

  Options options;
  Topology tree;
  Mechanism mechanism;
  Geoms geoms;
};

}  // namespace robodiff::physics
