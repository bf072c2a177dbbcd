// A model's geoms as convex shapes, and the pairs of them that may collide.
#pragma once

#include "collision/terrain.hpp"
#include "rigid/kinematics.hpp"

namespace robodiff::physics {

// contact/layout.py packs these in this order.
struct Geoms {
  enum FrictionMix { kGreater, kGeometricMean, kLesser };

  enum FrictionRule { kMixed, kOfFirst, kOfSecond, kOwn };  // where a pair's coefficient comes from

  void read(Unpacker& from) {
    const Integers sizes = from.array();
    clusters = sizes[0], friction_mix = sizes[1];
    for (Integers* array : {&type, &body, &hull, &cluster, &colliders, &pair_geoms, &pair_rule, &pair_dim, &terrain})
      *array = from.array();
    partners = from.lists(), group_pairs = from.lists();
    hulls.clear();
    for (int k = 0; k < sizes[2]; ++k) hulls.emplace_back(from);
    terrains.clear();
    for (int k = 0; k < sizes[3]; ++k) terrains.emplace_back(from);
  }

  int pairs() const { return pair_rule.size; }
  int first(int pair) const { return pair_geoms[2 * pair]; }
  int second(int pair) const { return pair_geoms[2 * pair + 1]; }

  // MuJoCo's condim: 4 with torsional friction, and 6 with rolling friction too.
  int dim(int pair) const { return pair_dim.size ? pair_dim[pair] : 3; }

  int clusters, friction_mix;
  Integers type, body, hull;
  Integers cluster;    // the geoms of a tree are one, and each fixed geom is its own
  Integers colliders;  // the geoms that are in some pair
  Integers pair_geoms, pair_rule, pair_dim;
  Integers terrain;   // of a height field
  Lists partners;     // of a cluster, those from itself on that it has pairs with. Each entry is a group.
  Lists group_pairs;  // the pairs between those two
  std::vector<Hull> hulls;
  std::vector<Terrain> terrains;
};

// Its position is from the origin of its body's tree.
template <class S, class AnyFrames>
Convex<S> place_geom(const Geoms& geoms, const Inputs<S>& in, AnyFrames& frames, int geom) {
  const int body = geoms.body[geom];
  const S* size = in[kGeomSize] + 3 * geom;
  const int type = geoms.type[geom];
  const Vec3<S> stretch = type == kPlane || type == kSphere ? Vec3<S>{}
                          : type == kCylinder               ? Vec3<S>{size[0], size[0], size[1]}
                          : type == kCapsule                ? Vec3<S>{0.0, 0.0, size[1]}
                                                            : vector_at(size);
  return {type,
          &geoms.hulls[geoms.hull[geom]],
          frames.point(body, vector_at(in[kGeomPos] + 3 * geom)),
          type == kSphere ? Mat3<S>::diagonal(1.0) : frames.rotation(body, quaternion_at(in[kGeomQuat] + 4 * geom)),
          stretch,
          type >= kCapsule ? size[0] : S(0.0)};
}

// A geom in the world's frame.
struct WorldGeom {
  WorldGeom() = default;
  WorldGeom(const Geoms& geoms, const Inputs<double>& in, const Frames& frames, int geom)
      : shape(place_geom(geoms, in, frames, geom)) {
    shape.position += frames.origin(geoms.body[geom]);
    centre = centre_of(shape), size = norm(half_size_of(shape));
  }

  bool is_valid() const { return std::isfinite(dot(centre, centre) + shape.rotation.x.x + size + shape.radius); }

  Convex<double> shape;
  Vec centre;
  double size;  // of its core
};

// They must be in the order of their types.
inline ShapePair<double> pair_of(const WorldGeom& a, const WorldGeom& b, const Resolution& resolution) {
  const double size_a = a.size + a.shape.radius, size_b = b.size + b.shape.radius;
  ShapePair<double> pair{
      a.shape,    b.shape, b.shape.position, a.shape.type == kPlane ? size_b : min(size_a, size_b), max(size_a, size_b),
      &resolution};
  pair.a.position -= pair.origin, pair.b.position = {};
  return pair;
}

template <class S>
S pair_margin(const Inputs<S>& in, int pair) {
  return in[kPairMargin] ? in[kPairMargin][pair] : S(0.0);
}

// As rigid.Model.pair_friction.
template <class S>
S pair_friction(const Geoms& geoms, const Inputs<S>& in, int pair) {
  const int rule = geoms.pair_rule[pair];
  if (rule == Geoms::kOwn) return in[kPairOwnFriction][pair];
  const S a = in[kGeomFriction][rule == Geoms::kOfSecond ? geoms.second(pair) : geoms.first(pair)];
  const S b = in[kGeomFriction][rule == Geoms::kOfFirst ? geoms.first(pair) : geoms.second(pair)];
  if (geoms.friction_mix == Geoms::kGeometricMean) return value(a) * value(b) > 0 ? sqrt(S(a * b)) : S(0.0);
  if (value(a) == value(b)) return 0.5 * (a + b);
  return (value(a) > value(b)) == (geoms.friction_mix == Geoms::kGreater) ? a : b;
}

}  // namespace robodiff::physics
