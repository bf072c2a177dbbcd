#include "collision/patch.hpp"

namespace robodiff::physics {
namespace {

// Edges and faces at less than this angle, in rad, meet at no well-defined point. To make up for that, a vertex may
// overhang by twice this share of the smaller shape's size.
constexpr double kGrazing = 1e-3;
// A point must lie this many times farther out than it lies higher, to be preferred.
constexpr double kSpreadPerHeight = 2;
// Of the overhang. Between points that mirror each other the first is taken, and not the one that rounding favours.
constexpr double kTie = 1e-9;
// On a hull with more vertices than this, only those within a share of its size of the lowest may touch a face.
constexpr int kSmallHull = 64;
constexpr double kLowShare = 0.05;

// A cylinder turns its cap to a normal that is within 45 degrees of its axis, and else the line along its side.
constexpr double kCapCosine = 0.7;
// Of the smaller size. So near the closest point of a rim, the corners of its polygon only stand in for that point.
constexpr double kBesideClosest = 0.05;

// The closest points themselves.
Corner corner_of(const Axis& axis) {
  if (axis.kind == Axis::kAcrossEdges) return {Corner::kCrossing, axis.a, axis.b, -1};
  return {axis.kind == Axis::kFaceOfB || axis.b.is_edge() ? Corner::kVertexOfA : Corner::kVertexOfB, axis.a, axis.b,
          -1};
}

}  // namespace

Patch PatchFinder::operator()(const ShapePair<double>& given, const Separation& separation) {
  if (given.is_curved()) facing_ = facing(given, separation.axis.direction);
  const ShapePair<double>& pair = given.is_curved() ? facing_ : given;
  pair_ = &pair, axis_ = separation.axis, overhang_ = 2 * kGrazing * pair.smaller;
  candidates_.clear();
  if (pair.b.type != kSphere && pair.a.type != kEllipsoid && pair.b.type != kEllipsoid) {
    a_.find(pair.a, axis_.a, axis_.kind == Axis::kFaceOfA ? axis_.face : -1, axis_.direction);
    b_.find(pair.b, axis_.b, axis_.kind == Axis::kFaceOfB ? axis_.face : -1, -axis_.direction);
    if (!add_vertices(Corner::kVertexOfB) && !add_vertices(Corner::kVertexOfA)) add_crossings();
    if (axis_.kind == Axis::kFaceOfA) add_low_vertices(Corner::kVertexOfB);
    if (axis_.kind == Axis::kFaceOfB) add_low_vertices(Corner::kVertexOfA);
  }
  if (pair.is_curved() && axis_.kind == Axis::kBetweenFeatures) prefer_closest_point();
  const double least = separation.gap + kGrazing * overhang_;
  if (std::none_of(candidates_.begin(), candidates_.end(), [&](auto& point) { return point.witness.gap <= least; }))
    add(corner_of(axis_));
  return choose(pair.b.type == kCapsule ? 2 : 4);
}

void PatchFinder::Side::find(const Convex<double>& shape, Feature nearest, int known_face, const Vec& direction) {
  outward = direction, is_plane = shape.type == kPlane, face = known_face;
  const bool lies_on_side = shape.type == kCylinder && abs(dot(shape.rotation.column(2), outward)) < kCapCosine;
  if (is_plane || shape.is_round() || lies_on_side) {
    vertices.assign({0, 1});
    vertices.resize(is_plane || shape.stretch.z == 0 ? 1 : 2);
  } else {
    if (face < 0) face = facing_face(shape, nearest.from, outward);
    const Integers ring = shape.hull->face_vertices[face];
    vertices.assign(ring.begin(), ring.end());
    if (dot(shape.normal(face), outward) < kGrazing) face = -1, vertices.assign(1, nearest.from);
  }
  const int count = vertices.size();
  points.resize(count), walls.resize(count);
  for (int k = 0; k < count; ++k) points[k] = shape.vertex(vertices[k]);
  for (int k = 0; k < count && count > 2; ++k) walls[k] = unit(cross(points[(k + 1) % count] - points[k], outward));
}

double PatchFinder::Side::overhang(const Vec& point) const {
  if (is_plane) return -kUnbounded;
  if (points.size() > 2) {
    double most = -kUnbounded;
    for (size_t k = 0; k < points.size(); ++k) most = max(most, dot(walls[k], point - points[k]));
    return most;
  }
  const Vec offset = cross(point - points[0], outward), along = cross(points.back() - points[0], outward);
  const double length = dot(along, along);
  return norm(plus_scaled(offset, length > 0 ? -std::clamp(dot(offset, along) / length, 0.0, 1.0) : 0, along));
}

bool PatchFinder::Side::is_beside(const Vec& point) const {
  const Vec edge = points[1] - points[0], along = cross(edge, outward);
  const double place = dot(cross(point - points[0], outward), along), length = dot(along, along);
  return length > kGrazing * dot(edge, edge) && place >= 0 && place <= length;
}

// True if they all lie within the other side, and so are the whole polygon.
bool PatchFinder::add_vertices(Corner::Kind kind) {
  const bool of_b = kind == Corner::kVertexOfB;
  const Side &own = of_b ? b_ : a_, &other = of_b ? a_ : b_;
  bool all_within = true;
  for (size_t k = 0; k < own.points.size(); ++k) {
    const double overhang = other.overhang(own.points[k]);
    all_within &= overhang <= 0;
    if (!(overhang <= overhang_)) continue;
    // A vertex that overhangs a slanted face would meet its plane outside the shape, and so seem too near.
    const bool meets_face = other.face >= 0 && overhang <= 0;
    Feature met = meets_face ? Feature(other.vertices[0]) : of_b ? axis_.a : axis_.b;
    if (other.points.size() == 2 && other.is_beside(own.points[k])) met = {0, 1};
    const Feature vertex = own.vertices[k];
    add({kind, of_b ? met : vertex, of_b ? vertex : met, meets_face ? other.face : -1});
    if (meets_face || other.face < 0) continue;
    // But beside the low end of a steep face, it is that plane which is near.
    const Feature on_face = other.vertices[0];
    const Corner beside{kind, of_b ? on_face : vertex, of_b ? vertex : on_face, other.face};
    const Witness<double> witness = witness_of(*pair_, beside, axis_.direction);
    if (witness.gap > candidates_.back().witness.gap + overhang_) candidates_.back() = {beside, witness};
  }
  return all_within;
}

// The sole of a mesh is seldom one face.
void PatchFinder::add_low_vertices(Corner::Kind kind) {
  const bool of_b = kind == Corner::kVertexOfB;
  const Convex<double>& shape = of_b ? pair_->b : pair_->a;
  if (shape.type != kMesh) return;
  const Side &own = of_b ? b_ : a_, &other = of_b ? a_ : b_;
  const Vec down = entrywise(shape.stretch, shape.rotation.transposed_times(own.outward));
  const double reach = shape.hull->size() > kSmallHull ? kLowShare * norm(half_size_of(shape)) : kUnbounded;
  const double level = dot(down, shape.hull->vertex((of_b ? axis_.b : axis_.a).from)) - reach;
  for (int k = 0; k < shape.hull->size(); ++k) {
    if (dot(down, shape.hull->vertex(k)) < level || other.overhang(shape.vertex(k)) > 0) continue;
    if (std::find(own.vertices.begin(), own.vertices.end(), k) != own.vertices.end()) continue;
    add({kind, of_b ? other.vertices[0] : k, of_b ? k : other.vertices[0], other.face});
  }
}

void PatchFinder::add_crossings() {
  for (int i = 0; i < a_.edges(); ++i) {
    const int after_i = (i + 1) % a_.points.size();
    const Vec along_a = a_.points[after_i] - a_.points[i], beside_a = cross(along_a, axis_.direction);
    for (int j = 0; j < b_.edges(); ++j) {
      const int after_j = (j + 1) % b_.points.size();
      const Vec along_b = b_.points[after_j] - b_.points[j], between = b_.points[j] - a_.points[i];
      const double sine = -dot(along_b, beside_a);
      if (sine * sine <= kGrazing * kGrazing * dot(along_a, along_a) * dot(along_b, along_b)) continue;
      const double on_a = dot(between, cross(along_b, axis_.direction)) / sine, on_b = dot(between, beside_a) / sine;
      if (min(on_a, on_b) >= 0 && max(on_a, on_b) <= 1)
        add({Corner::kCrossing, {a_.vertices[i], a_.vertices[after_i]}, {b_.vertices[j], b_.vertices[after_j]}, -1});
    }
  }
}

void PatchFinder::prefer_closest_point() {
  const PatchPoint closest{corner_of(axis_), witness_of(*pair_, corner_of(axis_), axis_.direction)};
  const auto is_beside = [&](const PatchPoint& point) {
    return norm(point.witness.on_a - closest.witness.on_a) < kBesideClosest * pair_->smaller;
  };
  // Two parallel lines have the same normal all along, so the point that names it may lie beyond an end.
  const auto is_on = [&](const Convex<double>& shape, Feature feature) {
    const Vec along = edge_of(shape, feature);
    const double place = dot(closest.witness.on_a - shape.vertex(feature.from), along);
    return place >= 0 && place <= dot(along, along);
  };
  if (!is_on(pair_->a, axis_.a) || !is_on(pair_->b, axis_.b)) return;
  candidates_.erase(std::remove_if(candidates_.begin(), candidates_.end(), is_beside), candidates_.end());
  candidates_.push_back(closest);
}

void PatchFinder::add(const Corner& corner) {
  candidates_.push_back({corner, witness_of(*pair_, corner, axis_.direction)});
}

Patch PatchFinder::choose(int count) {
  const int total = candidates_.size();
  if (total == 1) return {axis_, {candidates_[0]}, 1, 0};
  const Vec normal = axis_.direction;
  const auto place = [&](int k) { return cross(candidates_[k].witness.on_a, normal); };
  Vec middle, taken[4];
  for (int k = 0; k < total; ++k) middle += (1.0 / total) * place(k);
  const auto spread = [&](int turn, const Vec& point) {
    // Where a face lies flat, a far corner is the best start.
    if (turn == 0) return kSpreadPerHeight * kGrazing * kGrazing * norm(point - middle);
    if (turn == 1) return norm(point - taken[0]);
    const auto beside = [&](int from, int to, const Vec& p) {
      return dot(p - taken[from], unit(cross(taken[to] - taken[from], normal)));
    };
    if (turn == 2) return abs(beside(0, 1, point));
    // How far outside the triangle of the first three.
    const double outward = beside(0, 1, taken[2]) > 0 ? -1 : 1;
    return max({outward * beside(0, 1, point), outward * beside(1, 2, point), outward * beside(2, 0, point)});
  };

  std::array<int, 4> chosen;
  int size = 0;
  is_free_.assign(total, true);
  for (; size < count; ++size) {
    int best = -1;
    double most = 0;
    for (int k = 0; k < total; ++k) {
      if (!is_free_[k]) continue;
      // With room for all, only the first choice matters.
      const double score =
          (total > count || !size ? spread(size, place(k)) : 0) - kSpreadPerHeight * candidates_[k].witness.gap;
      if (best < 0 || score > most + kTie * overhang_) most = score, best = k;
    }
    if (best < 0) break;
    chosen[size] = best, taken[size] = place(best), is_free_[best] = false;
    for (int k = 0; k < total; ++k) {
      const Vec apart = place(k) - taken[size];
      is_free_[k] &= dot(apart, apart) > 4 * overhang_ * overhang_;
    }
  }
  // In the candidates' order, which rounding does not change.
  Patch patch{axis_, {}, size, 0};
  for (int k = 0; k < size; ++k) {
    const int rank = std::count_if(chosen.begin(), chosen.begin() + size, [&](int other) { return other < chosen[k]; });
    patch.points[rank] = candidates_[chosen[k]];
    if (k == 0) patch.deepest = rank;
  }
  return patch;
}

}  // namespace robodiff::physics
