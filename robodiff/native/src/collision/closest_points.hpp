// The signed distance of two cores, with a point on each and the features that those lie on.
#pragma once

#include <array>
#include <utility>

#include "collision/separation.hpp"

namespace robodiff::physics {

// Three vertices that span a face. For an edge the third is the first again, and for a vertex all are.
using Triangle = std::array<int, 3>;

struct ClosestPoints {
  enum Status { kSolved = 0, kMaxIter = 4, kInvalidData = 7 };  // as in qp.Status

  Status status() const { return std::isnan(gap) ? kInvalidData : is_solved ? kSolved : kMaxIter; }
  Vec normal() const { return axis.direction; }
  Vec on_b() const { return plus_scaled(on_a, gap, normal()); }

  Axis axis;
  double gap;
  Vec on_a;
  Triangle of_a, of_b;
  bool is_solved;
};

// Seen along the normal, the parts of the two shapes that are farthest along it overlap, in a point, a segment or a
// polygon. The closest points lie at its middle. That it exists also proves the normal right.
class ClosestPointFinder {
 public:
  // `precision` is the rounding of the poses. Features that are parallel to within it count as parallel.
  ClosestPoints operator()(const ShapePair<double>& pair, const Separation& separation, double precision);

 private:
  // In the plane square to the normal.
  struct Spot {
    double u, v;
    int vertex;
  };
  using Ring = std::vector<Spot>;  // anticlockwise

  struct Outline {
    Ring ring;
    bool is_disc;
    Spot centre;  // of a disc
  };

  Spot spot(const Vec& point, int vertex = 0) const { return {dot(u_, point), dot(v_, point), vertex}; }
  void trace(const Convex<double>& shape, const Vec& outward, int top, double depth, Outline& outline);
  void trace_disc(const Convex<double>& shape, const Ring& other, Outline& outline) const;
  bool meet(const ShapePair<double>& pair, double growth, Spot& middle);
  void make_convex(Ring& ring);
  bool find_middle(const Ring& subject, const Ring& window, double growth, Spot& middle);
  void clip(double along_u, double along_v, const Spot& on_line, double growth);
  static Triangle span_of(const Outline& outline);

  Vec u_, v_;
  Outline a_, b_;
  Ring clipped_, scratch_;
  std::vector<char> is_listed_;  // false between calls
};

// Of a face, three corners that lie far apart.
Triangle spread_corners(const Convex<double>& shape, int face);

}  // namespace robodiff::physics
