// Distances and contact patches as an XLA call. collision/kernels.py gives the operands.
#include <optional>

#include "bindings/handlers.hpp"
#include "bindings/operands.hpp"
#include "collision/closest_points.hpp"
#include "collision/hull_table.hpp"
#include "collision/nearby_faces.hpp"
#include "collision/patch.hpp"

namespace robodiff {
namespace {

using namespace physics;

// Each of the two shapes has these operands. For a half-space, the stretch is its normal and the radius its offset.
enum OfShape {
  kType,
  kStretch,
  kRadius,
  kPosition,
  kQuaternion,
  kIndex,
  kVertices,
  kNormals,
  kBounds,
  kCentre,
  kGraph
};
enum Operand {
  kCores = 2 * (kGraph + 1),
  kGap,
  kNormal,
  kArms,
  kCorners,
  kStatus,
  kFaces,
  kPatchGaps,
  kPatchCorners,
  kOperands
};

// What one thread needs for the pairs of a call.
template <class Real>
class Query {
 public:
  Query& begin(const Operands& call) {
    call_ = &call, cores_.clear();
    for (Slot& slot : slots_) slot.graph = nullptr;
    return *this;
  }

  void run(int64_t member) {
    call_->locate(member, at_);
    if (cores_.empty())
      for (Unpacker from(ints(kCores)); cores_.size() <= kSphere;) cores_.emplace_back(from);
    std::optional<Placed> first = place(0), second = place(1);
    if (!first || !second) return write_invalid();

    is_swapped_ = first->shape.type > second->shape.type;
    const Placed &a = is_swapped_ ? *second : *first, &b = is_swapped_ ? *first : *second;
    const double smaller = a.shape.type == kPlane ? b.size : min(a.size, b.size);
    ShapePair<double> pair{a.shape, b.shape, smaller == b.size ? b.origin : a.origin, smaller, max(a.reach, b.reach)};
    origins_[0] = a.origin - pair.origin, origins_[1] = b.origin - pair.origin;
    pair.a.position += origins_[0], pair.b.position += origins_[1];
    pair.resolution = wants_patch() ? &kForPatches : &kForDistances;

    const Separation separation = separate(pair);
    if (!std::isfinite(separation.gap + norm(separation.axis.direction))) return write_invalid();
    const ClosestPoints found = find_points_(pair, separation, std::numeric_limits<Real>::epsilon());
    *reals(kGap) = found.gap, *ints(kStatus) = found.status();
    write(is_swapped_ ? -found.normal() : found.normal(), reals(kNormal));
    write_side(0, pair.a, found.on_a, found.of_a), write_side(1, pair.b, found.on_b(), found.of_b);
    if (wants_patch()) write_patch(pair, find_patch_(pair, separation));
  }

 private:
  struct Placed {
    Convex<double> shape;  // about its origin
    Vec origin;
    double size, reach;  // from its middle, and from its origin
  };
  // A hull is read once, while it keeps its slot.
  struct Slot {
    const void *graph = nullptr, *vertices, *normals, *bounds, *centre;
    bool is_valid;
    HeldHull held;
  };
  static constexpr int kSlotsPerSide = 128, kPatchColumns = 7;

  Real* reals(int operand) const { return reinterpret_cast<Real*>(at_[operand]); }
  int32_t* ints(int operand) const { return reinterpret_cast<int32_t*>(at_[operand]); }
  static Vec read(const Real* from) { return {from[0], from[1], from[2]}; }
  static void write(const Vec& v, Real* to) { to[0] = v.x, to[1] = v.y, to[2] = v.z; }
  bool wants_patch() const { return call_->extent(kPatchGaps, 0); }

  std::optional<Placed> place(int side) {
    const int first = side * (kGraph + 1);
    const Real code = *reals(first + kType), *q = reals(first + kQuaternion);
    const double radius = *reals(first + kRadius);
    if (!(code >= kPlane && code <= kBox) || int(code) == kHeightField) return {};
    Convex<double> shape{int(code),
                         nullptr,
                         {},
                         Quaternion<double>{q[0], q[1], q[2], q[3]}.normalized().matrix(),
                         read(reals(first + kStretch)),
                         0};
    const Vec stretch = shape.stretch, origin = read(reals(first + kPosition));
    const double least = min({stretch.x, stretch.y, stretch.z});
    if (shape.type == kPlane) {
      const Vec normal = unit(shape.rotation * stretch), tangent = tangent_to(normal);
      shape.rotation = Mat{tangent, cross(normal, tangent), normal}.transposed();
      shape.position = radius * normal, shape.stretch = {};
    } else if (shape.type == kBox ? least < 0 : least <= 0) {
      return {};
    } else if (shape.type == kBox && stretch.x == 0 && stretch.y == 0) {
      shape.type = stretch.z > 0 ? kCapsule : kSphere;
    }
    shape.hull = shape.type == kMesh ? hull_of(side) : &cores_[shape.type];
    if (!shape.hull) return {};
    const double size = shape.type == kPlane ? 0 : norm(half_size_of(shape)) + radius;
    const double reach = size + norm(centre_of(shape));
    if (!std::isfinite(reach + dot(origin, origin) + shape.rotation.x.x)) return {};
    return Placed{shape, origin, size, reach};
  }

  const Hull* hull_of(int side) {
    const int first = side * (kGraph + 1), index = *ints(first + kIndex);
    const int vertex_numbers = 3 * call_->extent(first + kVertices, 1);
    const int normal_numbers = 3 * call_->extent(first + kNormals, 1), words = call_->extent(first + kGraph, 1);
    if (index < 0 || index >= call_->extent(first + kGraph, 0) || words < HeldHull::kCounts) return nullptr;
    const bool is_trusted = call_->type(first + kGraph) == ffi::S32;
    const size_t bytes = words * (is_trusted ? sizeof(int32_t) : sizeof(Real));
    const char* graph = at_[first + kGraph] + index * bytes;
    const Span<Real> vertices{reals(first + kVertices) + int64_t(index) * vertex_numbers, vertex_numbers};
    const Span<Real> normals{reals(first + kNormals) + int64_t(index) * normal_numbers, normal_numbers};
    const Real *bounds = reals(first + kBounds) + 6 * index, *centre = reals(first + kCentre) + 3 * index;

    // Small hulls are quicker to read again than to keep.
    constexpr int kLeastWordsKept = 1000;
    Slot& slot =
        slots_[side * kSlotsPerSide + (words < kLeastWordsKept ? 0 : uintptr_t(graph) / bytes % kSlotsPerSide)];
    if (slot.graph != graph || slot.vertices != vertices.data || slot.normals != normals.data ||
        slot.bounds != bounds || slot.centre != centre) {
      const auto read_as = [&](auto* typed) { return slot.held.read(vertices, normals, bounds, centre, typed, words); };
      slot.is_valid =
          is_trusted ? read_as(reinterpret_cast<const int32_t*>(graph)) : read_as(reinterpret_cast<const Real*>(graph));
      slot.graph = graph, slot.vertices = vertices.data, slot.normals = normals.data;
      slot.bounds = bounds, slot.centre = centre;
    }
    return slot.is_valid ? &slot.held.hull : nullptr;
  }

  // Python numbers the ends of a capsule as the corners of a box.
  static void write(const Convex<double>& shape, const Triangle& corners, int32_t* to) {
    for (int k = 0; k < 3; ++k) to[k] = shape.type == kCapsule ? 4 * corners[k] : corners[k];
  }

  void write_side(int side, const Convex<double>& shape, const Vec& point, const Triangle& corners) {
    const int given = side ^ is_swapped_, count = call_->extent(kFaces, 1);
    write(point - origins_[side], reals(kArms) + 3 * given), write(shape, corners, ints(kCorners) + 3 * given);
    int32_t* faces = ints(kFaces) + count * given;
    std::fill_n(faces, count, 0);
    if (!count || shape.type != kMesh || shape.hull->faces() <= kNearbyFaces) return;
    const auto& nearby = find_faces_(*shape.hull, unstretched(shape, point), corners[0]);
    for (int k = 0; k < min<int>(count, nearby.size()); ++k) faces[k] = nearby[k].face;
  }

  // The deepest point comes first.
  void write_patch(const ShapePair<double>& pair, const Patch& patch) {
    for (int k = 0; k < call_->extent(kPatchGaps, 0); ++k) {
      const auto& [corner, witness] = patch.points[k < patch.size ? (patch.deepest + k) % patch.size : patch.deepest];
      reals(kPatchGaps)[k] = witness.gap;
      int32_t* row = ints(kPatchCorners) + kPatchColumns * k;
      row[0] = k >= patch.size ? -1 : corner.kind == Corner::kCrossing ? corner.kind : corner.kind ^ is_swapped_;
      for (int side = 0; side < 2; ++side) {
        const Convex<double>& shape = side ? pair.b : pair.a;
        const Feature feature = side ? corner.b : corner.a;
        const Triangle corners = shape.type == kPlane ? Triangle{0, 1, 2}
                                 : corner.face >= 0 && corner.kind != side
                                     ? spread_corners(shape, corner.face)
                                     : Triangle{feature.from, feature.to, feature.from};
        write(shape, corners, row + 1 + 3 * (side ^ is_swapped_));
      }
    }
  }

  void write_invalid() {
    const Real nan = std::numeric_limits<Real>::quiet_NaN();
    const int points = call_->extent(kPatchGaps, 0);
    *reals(kGap) = nan, *ints(kStatus) = ClosestPoints::kInvalidData;
    std::fill_n(reals(kNormal), 3, nan), std::fill_n(reals(kArms), 6, nan), std::fill_n(ints(kCorners), 6, 0);
    std::fill_n(ints(kFaces), 2 * call_->extent(kFaces, 1), 0), std::fill_n(reals(kPatchGaps), points, nan);
    for (int k = 0; k < kPatchColumns * points; ++k) ints(kPatchCorners)[k] = k % kPatchColumns ? 0 : -1;
  }

  const Operands* call_;
  char* at_[kOperands];
  bool is_swapped_;
  Vec origins_[2];
  std::vector<Hull> cores_;  // by type
  std::array<Slot, 2 * kSlotsPerSide> slots_;
  ClosestPointFinder find_points_;
  NearbyFaces find_faces_;
  PatchFinder find_patch_;
};

template <class Real>
bool run_all(ffi::ThreadPool& pool, const Operands& call) {
  constexpr double kPerPair = 1500;  // ns. The estimate only decides how many threads to wake.
  const auto borrow = [&call] {
    thread_local const auto kept = std::make_unique<Query<Real>>();
    return &kept->begin(call);
  };
  return share_out(pool, call.members, kPerPair, borrow, [](Query<Real>& query, int64_t member) { query.run(member); });
}

}  // namespace

void* distance_handler() { return reinterpret_cast<void*>(handler_in_either_type<0, run_all<float>, run_all<double>>); }

}  // namespace robodiff
