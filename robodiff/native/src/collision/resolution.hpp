// How finely the searches resolve a pair. Lengths are shares of its size.
#pragma once

namespace robodiff::physics {

struct Resolution {
  double touching;        // cores that are nearer are left to EPA
  double progress;        // GJK and EPA end when their two bounds are this near
  double rough_progress;  // the same for a cylinder or an ellipsoid, whose normal is then refined
  // A face is preferred to other features whose gap is greater by less than this, because its normal has the tamest
  // derivative.
  double face_preference;
  double parallel;    // the sine below which two edges are parallel
  bool trusts_faces;  // whether a face's normal stands for its corners, which in a merged face are a little off
};

// A contact needs steady features and a normal with many digits, more than it needs the last digit of its gap.
constexpr Resolution kForContacts{1e-8, 1e-13, 1e-4, 1e-10, 1e-6, true};
constexpr Resolution kForPatches{1e-8, 1e-13, 1e-12, 1e-10, 1e-6, true};  // outside a step, where time is less dear
constexpr Resolution kForDistances{1e-14, 4e-15, 1e-12, 2e-15, 1e-13, false};

}  // namespace robodiff::physics
