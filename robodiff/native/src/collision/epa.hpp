// Van den Bergen's expanding polytope algorithm, for two cores that touch or overlap. A polytope inside their
// difference grows at its face that is nearest the origin, or that the origin is beyond.
#pragma once

#include "collision/minkowski.hpp"

namespace robodiff::physics {

// It keeps its memory from one pair to the next.
class ExpandingPolytope {
 public:
  struct Result {
    Simplex face;  // its `nearest` is the unit normal from a to b
    double doubt;  // by how much the depth along that normal may exceed the least
  };

  ExpandingPolytope() { vertices_.reserve(kFewVertices), faces_.reserve(4 * kFewVertices); }

  Result operator()(const ShapePair<double>& pair, const Simplex& start);

 private:
  // There is room for so many vertices, and so many more for each of the two shapes'.
  static constexpr int kFewVertices = 256, kRoomPerVertex = 16;
  // Within so many roundings of the size from a face, a vertex needs the exact test to tell whether it sees that face.
  static constexpr double kUnsureRoundings = 64;

  struct Corner : Vertex {
    int new_face;  // the last that was made with its rim edge starting here
  };
  struct Face {
    int corners[3];
    int beyond[3];  // the face across the edge from each corner to the next
    Vec normal;     // outward
    double depth;
    bool is_replaced;
  };
  struct RimEdge {
    int from, to, outer;
  };

  const Vec& point(int k) const { return vertices_[k].point; }
  Result expand(const ShapePair<double>& pair, const Simplex& start);
  void begin(const ShapePair<double>& pair, const Simplex& start);
  void add_face(int p, int q, int r, std::array<int, 3> beyond);
  bool absorb(const Vertex& vertex, int seen);
  bool sees(const Vertex& vertex, const Face& face) const;

  double least_depth_;  // along any normal so far
  double unsure_;
  std::vector<Corner> vertices_;
  std::vector<Face> faces_;
  std::vector<std::pair<double, int>> queue_;  // a heap of faces, by minus their depth
  std::vector<int> pending_;
  std::vector<RimEdge> rim_;
};

}  // namespace robodiff::physics
