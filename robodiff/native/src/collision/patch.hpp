// A few points of contact between two shapes: enough for a face to rest on a face. collision/contact_points.py chooses
// by the same rule.
#pragma once

#include <array>

#include "collision/separation.hpp"

namespace robodiff::physics {

struct PatchPoint {
  Corner corner;
  Witness<double> witness;
};

struct Patch {
  const PatchPoint* begin() const { return points.data(); }
  const PatchPoint* end() const { return points.data() + size; }

  Axis axis;
  std::array<PatchPoint, 4> points;
  int size = 0, deepest = 0;
};

// Seen along the normal, the sides that face each other overlap in a polygon, over which the gap is linear. Its corners
// lie where a vertex of one faces the other, and where an edge of each cross. The deepest of those is kept, and then
// those that spread widest for their depth: one for a sphere, two for a capsule, and else four.
class PatchFinder {
 public:
  Patch operator()(const ShapePair<double>& pair, const Separation& separation);

 private:
  // The face, edge or vertex that a shape turns to the other.
  struct Side {
    void find(const Convex<double>& shape, Feature nearest, int known_face, const Vec& outward);
    // How far outside it a point lies, seen along the normal.
    double overhang(const Vec& point) const;
    // For a segment, whether a point lies between its ends.
    bool is_beside(const Vec& point) const;
    int edges() const { return points.size() > 2 ? points.size() : points.size() - 1; }

    int face;
    Vec outward;
    bool is_plane;
    std::vector<int> vertices;
    std::vector<Vec> points, walls;  // a wall is the outward normal of an edge, square to the contact's normal
  };

  bool add_vertices(Corner::Kind kind);
  void add_low_vertices(Corner::Kind kind);
  void add_crossings();
  void prefer_closest_point();
  void add(const Corner& corner);
  Patch choose(int count);

  const ShapePair<double>* pair_;
  ShapePair<double> facing_;
  Axis axis_;
  double overhang_;
  Side a_, b_;
  std::vector<PatchPoint> candidates_;
  std::vector<char> is_free_;
};

}  // namespace robodiff::physics
