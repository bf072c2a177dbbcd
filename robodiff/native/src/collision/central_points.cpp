#include "collision/central_points.hpp"

#include "kkt/normal_equations.hpp"
#include "qp/owned_workspace.hpp"

namespace robodiff::physics {
namespace {

constexpr int kCentralPathIterations = 60;
// Of the squared size. A barrier that is finer than the data's rounding has no central path to find.
constexpr double kLeastKappaRoundings = 10;
// A wall that would lie so many times as far away as its face is left out.
constexpr double kMostRetreat = 1e6;
// If the nearby faces all have less relative slack, they are only some of those at one vertex, and say nothing.
constexpr double kLeastReach = 1e-4;

using Qp = OwnedWorkspace<InteriorPointSolver<NormalEquations<double>>>;

}  // namespace

struct CentralPointFinder::Solvers {
  Qp of_primitives{6, 0}, of_hulls{6, 2 * kNearbyFaces};
};

CentralPointFinder::CentralPointFinder() = default;
CentralPointFinder::~CentralPointFinder() = default;

// Returns how far the walls can be trusted, from 0 to 1.
double CentralPointFinder::list_walls(const Convex<double>& shape, const Vec& point, int vertex,
                                      CentralPoints::Side& side) {
  side.exact = point, side.walls.clear();
  if (shape.type != kMesh) return 1;
  const Hull& hull = *shape.hull;
  const Vec own = unstretched(shape, point);
  const auto& nearby = find_faces_(hull, own, vertex);
  const bool has_more = nearby.size() > kNearbyFaces;
  const double reach = has_more ? max(nearby.back().slack, kEpsilon) : kUnbounded;
  for (size_t k = 0; k < nearby.size() - has_more; ++k) {
    const int face = nearby[k].face, corner = hull.face_vertices[face][0];
    const double fade = std::pow(max(nearby[k].slack, 0.0) / reach, 4);
    const double slack = dot(hull.normal(face), hull.vertex(corner) - own);
    if (1 - fade > 1 / kMostRetreat) side.walls.push_back({face, corner, slack * fade / (1 - fade)});
  }
  return 1 / (1 + kLeastReach / reach);
}

// The variables are each point's step from its exact place, in its shape's axes, and in units of the pair's size.
bool CentralPointFinder::operator()(const ShapePair<double>& pair, const Vec& normal, double kappa,
                                    CentralPoints& found) {
  const ClosestPoints exact = find_points_(pair, separate(pair), kEpsilon);
  const double size = pair.smaller + pair.larger, overlap = min(exact.gap, 0.0);
  found.kappa = max(kappa, kLeastKappaRoundings * kEpsilon * size * size);
  found.share = found.kappa / (found.kappa + overlap * overlap) *
                list_walls(pair.a, exact.on_a, exact.of_a[0], found.a) *
                list_walls(pair.b, exact.on_b(), exact.of_b[0], found.b);

  if (!solvers_) solvers_ = std::make_unique<Solvers>();
  Qp& qp = pair.a.type != kMesh ? solvers_->of_primitives : solvers_->of_hulls;
  const int rows = qp.C.size() / 6;
  for (auto* numbers : {&qp.C, &qp.x, &qp.w}) std::fill(numbers->begin(), numbers->end(), 0);
  std::fill(qp.lower.begin(), qp.lower.end(), -kUnbounded), std::fill(qp.upper.begin(), qp.upper.end(), kUnbounded);
  const Convex<double> shapes[] = {stand_in(pair.a, normal, found.a.exact), stand_in(pair.b, -normal, found.b.exact)};
  CentralPoints::Side* sides[] = {&found.a, &found.b};
  for (int s = 0; s < 2; ++s) {
    const Convex<double>& shape = shapes[s];
    const Vec start = sides[s]->point = shape.rotation.transposed_times(sides[s]->exact - shape.position);
    const Vec force = shape.rotation.transposed_times((s ? -exact.gap : exact.gap) / size * exact.normal());
    const Mat turn = shape.rotation.transposed() * shapes[!s].rotation;
    for (int i = 0; i < 3; ++i) {
      const int own = 3 * s + i;
      qp.q[own] = -force[i];
      for (int j = 0; j < 3; ++j) qp.Q[6 * own + 3 * s + j] = i == j, qp.Q[6 * own + 3 * !s + j] = -turn[i][j];
      if (!has_bounds(shape.type, *shape.hull)) continue;
      const auto [low, high] = bounds_of(shape, i);
      qp.lower[rows + own] = (low - start[i]) / size, qp.upper[rows + own] = (high - start[i]) / size;
    }
    int row = s * kNearbyFaces;
    for (const CentralPoints::Wall& wall : sides[s]->walls) {
      const auto [outward, offset] = plane_of(shape, wall);
      for (int i = 0; i < 3; ++i) qp.C[6 * row + 3 * s + i] = outward[i];
      qp.upper[row++] = (offset - dot(outward, start)) / size;
    }
  }

  auto& solver = qp.workspace.solver;
  qp.workspace.load();
  solver.solution.reset(kRunning);
  read_point(Array{qp.x.data()}, Array{qp.w.data()}, solver.problem, solver.solution.x, solver.solution.w);
  solver.method.relax({{1, 0, false, kEpsilon}, kCentralPathIterations, true},
                      found.kappa / (size * size) * solver.problem.cost_scale, solver.solution);
  if (qp.take_answer() != kSolved) return false;
  for (int s = 0; s < 2; ++s) sides[s]->point += size * vector_at(&qp.x[3 * s]);
  // The force vanishes where the shapes are centred on each other.
  const Vec force =
      shapes[1].position + shapes[1].rotation * found.b.point - shapes[0].position - shapes[0].rotation * found.a.point;
  return norm(force) > std::sqrt(kEpsilon) * found.kappa / size;
}

}  // namespace robodiff::physics
