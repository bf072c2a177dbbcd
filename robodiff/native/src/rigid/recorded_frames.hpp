// The derivative of the kinematics, on a tape. A body's change of pose is a twist d, its displacement: six nodes, where
// differentiating its quaternion and its matrix entry by entry would take dozens. Poses are only recorded on request.
#pragma once

#include <optional>

#include "linalg/tape.hpp"
#include "rigid/kinematics.hpp"

namespace robodiff::physics {

// The change of a twist or a wrench: a node for each entry, the angular ones first.
using SpatialNodes = SixNodes;

// A sum of such changes, and of twists or wrenches that each grow with one node. It is recorded as six nodes.
class SpatialSum {
 public:
  void clear() { wholes_.clear(), terms_.clear(); }
  void add(const SpatialNodes& whole) {
    if (whole != SpatialNodes{}) wholes_.push_back(whole);
  }
  void add(const Spatial<double>& slope, int node) {
    const auto& [a, b] = slope;
    if (node) terms_.push_back({{a.x, a.y, a.z, b.x, b.y, b.z}, node});
  }

  // Adds a linear map of another change.
  template <class Map>
  void add_mapped(const SpatialNodes& change, const Map& map) {
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) {
      if (change[k]) add(map(Twist{Mat::diagonal(1)[k], {}}), change[k]);
      if (change[3 + k]) add(map(Twist{{}, Mat::diagonal(1)[k]}), change[3 + k]);
    }
  }

  // Its first entries, or its product with a vector.
  SpatialNodes record(int entries = 6) const;
  int record_product(const Spatial<double>& with) const;

 private:
  std::vector<SpatialNodes> wholes_;
  std::vector<SixSlopes> terms_;
};

inline Vec3<Var> with_nodes(const Vec& v, const int* nodes) {
  return {{v.x, nodes[0]}, {v.y, nodes[1]}, {v.z, nodes[2]}};
}
inline Spatial<Var> with_nodes(const Spatial<double>& v, const SpatialNodes& nodes) {
  return {with_nodes(v.angular, &nodes[0]), with_nodes(v.linear, &nodes[3])};
}
inline SpatialNodes nodes_of(const Spatial<Var>& v) {
  return {v.angular.x.node, v.angular.y.node, v.angular.z.node, v.linear.x.node, v.linear.y.node, v.linear.z.node};
}

// One way in which a body is displaced from its parent: by a joint, or by a change in where that is mounted.
struct Move {
  Twist twist;
  int node;                // of its amount
  int dof = 0, count = 0;  // the dofs whose axes are fixed in the frame that this move leads to
};

// Frames with derivatives.
class RecordedFrames {
 public:
  // `frames` must be those at the inputs' values.
  void update(const Topology& tree, const Inputs<Var>& in, const Frames& frames);

  Vec origin(int body) const { return values->origin(body); }
  Quaternion<Var> quaternion(int body);
  const Spatial<Var>& axis(int dof);
  Vec3<Var> point(int body, const Vec3<Var>& local);
  Mat3<Var> rotation(int body, const Quaternion<Var>& local);

  // From the parent to the body.
  Span<Move> moves(int body) const {
    return {moves_.data() + first_move_[body], first_move_[body + 1] - first_move_[body]};
  }
  const SpatialNodes& displacement(int body);

  const Topology* tree;
  const Frames* values;

 private:
  void add_mount(const Inputs<Var>& in, int body);
  void add_joint(const Inputs<Var>& in, int joint, const Frames::Pose& before);
  void add_placement(const Inputs<Var>& in, int joint, const Frames::Pose& pose, double sign);
  void start_from_parent(int body);

  std::vector<Move> moves_;
  std::vector<int> first_move_;
  std::vector<std::optional<SpatialNodes>> displacements_;
  std::vector<std::optional<Spatial<Var>>> axes_;
  SpatialSum sum_;
};

// The bodies' twists at a velocity.
class RecordedTwists {
 public:
  void reset(RecordedFrames& frames, const Var* velocity);
  const Spatial<Var>& operator[](int body);

 private:
  // With the change as the body itself sees it: that in the world, less  d x twist.
  struct Carried {
    Twist twist;
    SpatialNodes change;
  };
  const Carried& carried(int body);

  RecordedFrames* frames_;
  const Var* velocity_;
  std::vector<std::optional<Carried>> carried_;
  std::vector<std::optional<Spatial<Var>>> twists_;
  SpatialSum sum_;
};

}  // namespace robodiff::physics
