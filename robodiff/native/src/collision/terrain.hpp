// A height field as convex parts: under each triangle of its grid, a prism down to its base.
#pragma once

#include <array>
#include <optional>

#include "collision/features.hpp"

namespace robodiff::physics {

// Rows go along y, and columns along x. A square is cut from its least corner to its greatest, as in MuJoCo.
struct Terrain {
  explicit Terrain(Unpacker& from) : shape(from.array()), size(from.array<double>()), heights(from.array<double>()) {}

  int rows() const { return shape[0]; }
  int columns() const { return shape[1]; }
  double base() const { return -size[2]; }
  bool has(int row, int column) const { return row >= 0 && row < rows() && column >= 0 && column < columns(); }
  Vec point(int row, int column) const {
    return {size[0] * (2.0 * column / (columns() - 1) - 1), size[1] * (2.0 * row / (rows() - 1) - 1),
            heights[row * columns() + column]};
  }

  // Calls visit(part) for those that may reach into a box, in the field's frame.
  template <class Visit>
  void for_parts(const Vec& low, const Vec& high, const Visit& visit) const {
    const auto square = [&](double place, int axis, double least, double most) {
      const int squares = shape[1 - axis] - 1;
      return int(std::clamp(std::floor((place / size[axis] + 1) / 2 * squares), least, squares + most));
    };
    for (int row = square(low.y, 1, 0, 0); row <= square(high.y, 1, -1, -1); ++row) {
      for (int column = square(low.x, 0, 0, 0); column <= square(high.x, 0, -1, -1); ++column) {
        const double* corner = heights.data + row * columns() + column;
        for (int upper = 0; upper < 2; ++upper)
          if (max({corner[0], corner[upper ? columns() : 1], corner[columns() + 1]}) >= low.z)
            visit(2 * (row * columns() + column) + upper);
      }
    }
  }

  Integers shape;
  Span<double> size;  // half of its extent along x and y, and the depth of its base
  Span<double> heights;
};

// One part. Its vertices 0 to 2 go anticlockwise round the top, over 3 to 5. Its faces are the top, the base, and the
// sides from each of those vertices to the next. The shapes that it gives point into it.
class Prism {
 public:
  // `field` is the whole geom, whose hull has a prism's topology.
  template <class S>
  Convex<S> of(const Terrain& terrain, const Convex<S>& field, int part) {
    terrain_ = &terrain;
    const int row = part / 2 / terrain.columns(), column = part / 2 % terrain.columns(), upper = part % 2;
    nodes_ = {{{row, column}, {row + upper, column + 1}, {row + 1, column + 1 - upper}}};
    Vec tops[3];
    for (int k = 0; k < 3; ++k) tops[k] = terrain.point(nodes_[k].row, nodes_[k].column);
    const Vec low{tops[0].x, tops[0].y, terrain.base()},
        high{tops[1].x, tops[2].y, max({tops[0].z, tops[1].z, tops[2].z})};
    centre_ = 0.5 * (low + high), bounds_[1] = 0.5 * (high - low);
    for (int k = 0; k < 3; ++k) {
      vertices_[k] = tops[k] - centre_, vertices_[3 + k] = Vec{tops[k].x, tops[k].y, low.z} - centre_;
      normals_[2 + k] = unit(cross(tops[(k + 1) % 3] - tops[k], Vec{0, 0, 1}));
    }
    normals_[0] = unit(cross(tops[1] - tops[0], tops[2] - tops[0])), normals_[1] = {0, 0, -1};
    hull_.emplace(*field.hull);
    hull_->vertices.data = &vertices_[0].x, hull_->normals.data = &normals_[0].x, hull_->bounds.data = &bounds_[0].x;
    size = norm(entrywise(value(field.stretch), bounds_[1]));
    return {
        kMesh,          &*hull_,       field.position + field.rotation * entrywise(field.stretch, constant<S>(centre_)),
        field.rotation, field.stretch, field.radius};
  }

  // Whether a normal points out of the whole field, and not into the part next to this one.
  bool is_outward(const ShapePair<double>& pair, const Axis& axis) const {
    constexpr double kCoplanar = 1e-9;  // of the size
    const bool is_face = axis.kind == Axis::kFaceOfA;
    if (is_face && axis.face < 2)
      return axis.face == 0 || dot(centre_of(pair.b) - pair.a.vertex(3), axis.direction) > 0;
    const Node from = nodes_[(is_face ? axis.face - 2 : axis.a.from) % 3],
               to = nodes_[(is_face ? axis.face - 1 : axis.a.to) % 3];
    const Vec outward = entrywise(pair.a.stretch, pair.a.rotation.transposed_times(axis.direction));
    for (int row = from.row - 1; row <= from.row + 1; ++row) {
      for (int column = from.column - 1; column <= from.column + 1; ++column) {
        if (!terrain_->has(row, column) || !from.touches({row, column}) || !to.touches({row, column})) continue;
        if (dot(terrain_->point(row, column) - terrain_->point(from.row, from.column), outward) > kCoplanar * size)
          return false;
      }
    }
    return true;
  }

  // Whether a point lies above or below the top, seen along that face's normal.
  static bool covers(const Convex<double>& prism, const Vec& point, double overhang) {
    for (int k = 0; k < 3; ++k)
      if (dot(cross(unit(edge_of(prism, {k, (k + 1) % 3})), point - prism.vertex(k)), prism.normal(0)) < -overhang)
        return false;
    return true;
  }

  double size;

 private:
  struct Node {
    int row, column;

    // Whether the two are the same, or the ends of an edge.
    bool touches(Node other) const {
      const int up = other.row - row, right = other.column - column;
      return abs(up) <= 1 && abs(right) <= 1 && up * right >= 0;
    }
  };

  const Terrain* terrain_;
  std::array<Node, 3> nodes_;
  Vec centre_, vertices_[6], normals_[5], bounds_[2];
  std::optional<Hull> hull_;
};

}  // namespace robodiff::physics
