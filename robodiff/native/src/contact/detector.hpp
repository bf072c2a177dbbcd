// Finds every contact point that could close in a step.
#pragma once

#include "collision/broad_phase.hpp"
#include "collision/central_points.hpp"
#include "collision/patch.hpp"
#include "contact/contact_terms.hpp"

namespace robodiff::physics {

struct Contact {
  int pair, body_a, body_b;
  Axis axis;
  Corner corner;
  int swept;  // its place in Detector::swept, or -1
  int part;   // of a height field, or -1
  ContactPoint<double> point;
  int smoothed = -1;    // its place in Detector::smoothed, if its normal is smoothed
  int slot = -1;        // its cone, or the first row of its pyramid, if it is in the equation
  int first_edge = -1;  // where the assembly keeps the impulses along its pyramid's edges
  bool is_constraint = false, is_listed = false, is_near = false, is_wedged = false, is_impact = false;
  bool bounces = false;
  Vec impulse, angular_impulse;  // on b, in the world's axes
};

class Detector {
 public:
  // Places the geoms, each with a reach that covers the motion at `twists`, which are the step's expected velocities.
  // `precision` is that of the state. False if a place is not finite.
  bool begin(const Layout& layout, const Inputs<double>& in, const Frames& frames, const std::vector<Twist>& twists,
             double precision);

  // Widens every reach that does not cover these twists. True if there was one.
  bool cover(const std::vector<Twist>& twists);

  // Adds the points of every pair within reach that has none yet.
  void find_within_reach();

  // Adds pairs until the `count` nearest points are among the contacts.
  void find_nearest(int count);

  // Replaces the normals of the contacts that are constraints by smoothed ones. This kappa is in m^2.
  void smooth_normals(double kappa);

  double size(int geom) const { return geoms_[geom].size; }

  std::vector<Contact> contacts;  // by pair
  std::vector<SweptPair> swept;
  std::vector<CentralPoints> smoothed;

 private:
  struct Placed {
    Convex<double> shape;
    Vec centre, half_size;  // of the box round its core, in the world's frame and along its own axes
    double size, reach;
  };

  double travel(int geom, const std::vector<Twist>& twists) const;
  double slop(const ShapePair<double>& shapes) const;
  double least_distance(int pair) const;
  bool has(int pair, size_t known) const;
  void collide(int pair, double cutoff);
  void collide_with_terrain(int pair, double cutoff);
  void collide(int pair, const Convex<double>& a, double size_a, int part, double cutoff);
  Vec follow_path(Encounter<double>& pair, const Separation& start, const Vec& path, Patch& patch);
  void prefer_level(const ShapePair<double>& shapes, Patch& patch);
  Patch patch_on_top(const ShapePair<double>& shapes);
  void add(const Contact& contact, double smaller);
  void sort_contacts(size_t known);

  const Layout* layout_;
  const Inputs<double>* in_;
  const Frames* frames_;
  const Twist* twists_;
  double dt_, precision_, widest_margin_;
  Vec up_;
  std::vector<Placed> geoms_;
  std::vector<BoundingBox> boxes_;
  std::vector<std::pair<double, int>> ranked_;
  std::vector<double> nearest_;
  BroadPhase broad_phase_;
  PatchFinder find_patch_;
  CentralPointFinder find_central_points_;
  Prism prism_;
};

}  // namespace robodiff::physics
