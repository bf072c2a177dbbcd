// A normal that turns smoothly round edges (Tracy and Manchester, "On the Differentiability of the Primal-Dual
// Interior-Point Method", section 5.2). On the central path of the closest-point QP, barriers hold each point inside
// its shape, and the force between the two is the normal. collision/smoothing.py is the same in JAX.
#pragma once

#include <memory>
#include <tuple>

#include "collision/closest_points.hpp"
#include "collision/nearby_faces.hpp"

namespace robodiff::physics {

struct CentralPoints {
  struct Wall {
    int face, vertex;  // one that lies on it
    double retreat;    // by how much it is moved out, as it fades from the nearby faces
  };
  struct Side {
    Vec exact;  // in the pair's frame
    Vec point;  // in the frame of the shape's `stand_in`
    std::vector<Wall> walls;
  };

  Side a, b;
  double kappa, share;  // of the smoothed normal in the blend with the exact one
};

// A curved shape is smooth as it is, across its normal. So it stands for a box that is flat in those directions.
template <class S>
Convex<S> stand_in(const Convex<S>& shape, const Vec3<S>& outward, const Vec3<S>& closest) {
  if (!shape.is_curved()) return shape;
  Convex<S> box = shape;
  if (shape.type == kEllipsoid) {
    const Vec radii = value(shape.stretch);
    const Vec3<S> tangent = tangent_to(outward);
    box.stretch = {0.0, 0.0, min({radii.x, radii.y, radii.z})};
    box.position = facing(shape, outward).position - box.stretch.z * outward;
    box.rotation = Mat3<S>{tangent, cross(outward, tangent), outward}.transposed();
  } else {
    if (norm(value(closest) - value(shape.position)) > 0) box = facing(shape, unit(closest - shape.position));
    box.stretch.y = 0.0;
  }
  return box.type = kBox, box;
}

inline bool has_bounds(int type, const Hull& hull) { return type != kMesh || hull.faces() > kNearbyFaces; }

// The least and the greatest of a coordinate in a shape's own frame.
template <class S>
std::pair<S, S> bounds_of(const Convex<S>& shape, int axis) {
  const double centre = shape.type == kMesh ? shape.hull->centre()[axis] : 0;
  const double half = shape.type == kMesh ? shape.hull->half_size()[axis] : 1;
  return {(centre - half) * shape.stretch[axis], (centre + half) * shape.stretch[axis]};
}

// Its normal and its offset, in the shape's own frame.
template <class S>
std::pair<Vec3<S>, S> plane_of(const Convex<S>& shape, const CentralPoints::Wall& wall) {
  const Vec n = shape.hull->normal(wall.face);
  return {{n.x / shape.stretch.x, n.y / shape.stretch.y, n.z / shape.stretch.z},
          dot(n, shape.hull->vertex(wall.vertex)) + wall.retreat};
}

class CentralPointFinder {
 public:
  CentralPointFinder();
  ~CentralPointFinder();

  // False if the pair has no smoothed normal. `normal` is its exact one.
  bool operator()(const ShapePair<double>& pair, const Vec& normal, double kappa, CentralPoints& found);

 private:
  struct Solvers;

  double list_walls(const Convex<double>& shape, const Vec& point, int vertex, CentralPoints::Side& side);

  std::unique_ptr<Solvers> solvers_;
  ClosestPointFinder find_points_;
  NearbyFaces find_faces_;
};

// With its derivative, where `closest` is any point that moves as the closest ones do. Each point x is where the
// barrier's gradient B(x) equals the force f on it, so it moves by H^-1 (df - dB), with H the barrier's Hessian. And f
// is the offset between the two points.
template <class S>
Vec3<S> smoothed_normal(const ShapePair<S>& pair, const Vec3<S>& exact, const Vec3<S>& closest,
                        const CentralPoints& central) {
  const Convex<S> a = stand_in(pair.a, exact, closest + constant<S>(central.a.exact - value(closest)));
  const Convex<S> b = stand_in(pair.b, -exact, closest + constant<S>(central.b.exact - value(closest)));
  const auto place = [](const Convex<S>& shape, const Vec3<S>& x) { return shape.position + shape.rotation * x; };
  const Vec force = value(place(b, constant<S>(central.b.point))) - value(place(a, constant<S>(central.a.point)));
  Mat softness = Mat::diagonal(1);
  const auto under_force = [&](const Convex<S>& shape, const CentralPoints::Side& side, const Vec& f) {
    const Vec3<S> x = constant<S>(side.point);
    Vec3<S> excess = shape.rotation.transposed_times(constant<S>(f));
    Mat hessian{}, free = Mat::diagonal(1);
    const auto add_barrier = [&](const Vec3<S>& normal, const S& offset) {
      const Vec3<S> slope = S(1.0 / (offset - dot(normal, x))) * normal;
      const Vec g = value(slope);
      excess -= S(central.kappa) * slope, hessian = hessian + central.kappa * Mat{g.x * g, g.y * g, g.z * g};
    };
    for (const CentralPoints::Wall& wall : side.walls) std::apply(add_barrier, plane_of(shape, wall));
    for (int axis = 0; axis < 3 && has_bounds(shape.type, *shape.hull); ++axis) {
      const auto [low, high] = bounds_of(shape, axis);
      const Vec3<S> along = constant<S>(Mat::diagonal(1)[axis]);
      if (value(low) < value(high)) {
        add_barrier(along, high), add_barrier(-along, -low);
      } else {
        free[axis][axis] = 0, hessian[axis][axis] = 1;
      }
    }
    const Mat compliance = free * inverse(hessian), axes = value(shape.rotation);
    softness = softness + axes * compliance * axes.transposed();
    return place(shape, x + constant<S>(compliance) * (excess - constant<S>(value(excess))));
  };
  const Vec3<S> on_a = under_force(a, central.a, force), on_b = under_force(b, central.b, -force);
  const Vec3<S> change = constant<S>(inverse(softness)) * (on_b - on_a - constant<S>(force));
  return unit(plus_scaled(exact, central.share, unit(constant<S>(force) + change) - exact));
}

}  // namespace robodiff::physics
