// A scene's distances, with their slopes in qpos, as one XLA call. contact/clearance_kernel.py gives the operands.
#include "bindings/handlers.hpp"
#include "bindings/operands.hpp"
#include "collision/closest_points.hpp"
#include "contact/options.hpp"

namespace robodiff {
namespace {

using namespace physics;

// The first operands are these fields.
constexpr Field kPlacing[] = {kQpos, kQpos0, kBodyPos, kBodyQuat, kJntPos, kJntAxis, kGeomPos, kGeomQuat, kGeomSize};
enum Operand {
  kLayout = std::size(kPlacing),
  kPairs,
  kDistance,
  kOnFirst,
  kOnSecond,
  kNormal,
  kStatus,
  kSlopes,
  kOperands
};

template <class Real>
class Clearance {
 public:
  Clearance* begin() { return member_ = -1, this; }

  void run(const Operands& call, int64_t member, int pair) {
    if (std::exchange(member_, member) != member) place(call, member);
    measure(pair, copies_[0].data());
  }

 private:
  void place(const Operands& call, int64_t member) {
    call.locate(member, at_);
    layout_.read(ints(kLayout));
    Inputs<double> in{};
    for (int k = 0; k < kLayout; ++k) {
      copies_[k].assign(reals(k), reals(k) + call.size(k));
      in[kPlacing[k]] = copies_[k].data();
    }
    frames_.update(layout_.tree, in);
    placed_.resize(layout_.geoms.type.size);
    for (const int geom : layout_.geoms.colliders) placed_[geom] = {layout_.geoms, in, frames_, geom};
  }

  Real* reals(int operand) const { return reinterpret_cast<Real*>(at_[operand]); }
  int32_t* ints(int operand) const { return reinterpret_cast<int32_t*>(at_[operand]); }

  void measure(int pair, const double* qpos) {
    const int32_t* geoms = ints(kPairs) + 2 * pair;
    const bool is_swapped = placed_[geoms[0]].shape.type > placed_[geoms[1]].shape.type;
    const WorldGeom &a = placed_[geoms[is_swapped]], &b = placed_[geoms[!is_swapped]];
    const ShapePair<double> shapes = pair_of(a, b, kForDistances);
    const double nan = std::nan("");
    ClosestPoints found{{Axis::kArbitrary, 0, 0, -1, {nan, nan, nan}}, nan};
    if (a.is_valid() && b.is_valid())
      found = find_points_(shapes, separate(shapes), std::numeric_limits<Real>::epsilon());

    const auto write = [&](int operand, const Vec& v) {
      for (int k = 0; k < 3; ++k) reals(operand)[3 * pair + k] = v[k];
    };
    const Vec normal = is_swapped ? -found.normal() : found.normal(), on_b = shapes.origin + found.on_b();
    reals(kDistance)[pair] = found.gap - a.shape.radius - b.shape.radius, ints(kStatus)[pair] = found.status();
    write(kOnFirst + is_swapped, plus_scaled(shapes.origin + found.on_a, a.shape.radius, found.normal()));
    write(kOnSecond - is_swapped, plus_scaled(on_b, -b.shape.radius, found.normal())), write(kNormal, normal);

    // The dofs that move both bodies change nothing.
    const Topology& tree = layout_.tree;
    Real* slopes = reals(kSlopes) + int64_t(pair) * tree.nq;
    std::fill_n(slopes, tree.nq, 0);
    const int bodies[] = {layout_.geoms.body[geoms[0]], layout_.geoms.body[geoms[1]]};
    const Integers dofs[] = {tree.body_dofs[bodies[0]], tree.body_dofs[bodies[1]]};
    const int shared =
        std::mismatch(dofs[0].begin(), dofs[0].end(), dofs[1].begin(), dofs[1].end()).first - dofs[0].data;
    for (int side = 0; side < 2; ++side) {
      const Vec force = side ? normal : -normal;
      const Wrench wrench{cross(on_b - frames_.origin(bodies[side]), force), force};
      for (int k = shared; k < dofs[side].size; ++k)
        add_slope(dofs[side][k], dot(frames_.axes[dofs[side][k]], wrench), qpos, slopes);
    }
  }

  // A change dq of a quaternion turns its body, in its own axes, by the vector part of 2 q* dq / |q|^2.
  void add_slope(int dof, double slope, const double* qpos, Real* slopes) const {
    const Topology& tree = layout_.tree;
    const int joint = tree.dof_joint[dof], within = dof - tree.jnt_dof[joint];
    const int first = tree.jnt_qpos[joint], plain = plain_coordinates(tree.jnt_type[joint]);
    if (within < plain) return void(slopes[first + within] = slope);
    const Quaternion<double> q = quaternion_at(qpos + first + plain);
    const Vec turn = Mat::diagonal(2 * slope / (q.w * q.w + dot(q.vector(), q.vector())))[within - plain];
    const auto [w, x, y, z] = q * Quaternion<double>{0, turn.x, turn.y, turn.z};
    Real* own = slopes + first + plain;
    own[0] += w, own[1] += x, own[2] += y, own[3] += z;
  }

  int64_t member_;
  char* at_[kOperands];
  Layout layout_;
  std::array<std::vector<double>, kLayout> copies_;
  Frames frames_;
  std::vector<WorldGeom> placed_;
  ClosestPointFinder find_points_;
};

template <class Real>
bool run_all(ffi::ThreadPool& pool, const Operands& call) {
  constexpr double kPerPair = 1500;  // ns. The estimate only decides how many threads to wake.
  const auto borrow = [] {
    thread_local const auto kept = std::make_unique<Clearance<Real>>();
    return kept->begin();
  };
  const int pairs = call.extent(kPairs, 0);
  return share_out(pool, call.members * pairs, kPerPair, borrow,
                   [&](Clearance<Real>& clearance, int64_t task) { clearance.run(call, task / pairs, task % pairs); });
}

}  // namespace

void* clearance_handler() {
  return reinterpret_cast<void*>(handler_in_either_type<1, run_all<float>, run_all<double>>);
}

}  // namespace robodiff
