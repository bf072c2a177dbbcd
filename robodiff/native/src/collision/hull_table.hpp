// The hull of a collision.Polytope, as the searches read it.
#pragma once

#include <array>
#include <type_traits>

#include "collision/convex.hpp"

namespace robodiff::physics {

// A Hull with the arrays that it could not read in place.
class HeldHull {
 public:
  static constexpr int kCounts = 4;  // with which a graph starts

  // The arrays are a member of a padded batch, with these lengths. `graph` is as collision/hull.py packs it. If it is
  // of floats, it has been a leaf of a user's pytree, and is checked. False if it is no graph of these arrays.
  template <class Real, class Index>
  bool read(Span<Real> vertices, Span<Real> normals, const Real* bounds, const Real* inner_point, const Index* graph,
            int length) {
    const int* words = as_indices(Span<Index>{graph, length});
    const int V = words[0], F = words[1], C = words[2], S = words[3];
    if (V < 1 || V > vertices.size / 3 || F > normals.size / 3 ||
        kCounts + int64_t(V) + F + 2 + 3 * int64_t(C) + S > length)
      return false;
    auto next = [end = words + kCounts](int count) mutable { return Integers{(end += count) - count, count}; };
    hull.face_vertices = {next(F + 1), next(C)}, hull.vertex_faces = {next(V + 1), next(C)};
    hull.neighbours = {hull.vertex_faces.start, next(C)}, hull.set_seeds(next(S));
    hull.vertices = as_doubles(vertices.data, 3 * V, vertices_),
    hull.normals = as_doubles(normals.data, 3 * F, normals_);
    std::copy_n(inner_point, 3, std::copy_n(bounds, 6, bounds_.begin()));
    hull.bounds = {bounds_.data(), int(bounds_.size())};
    return std::is_same_v<Index, int> || (is_valid(hull.face_vertices, V) && is_valid(hull.vertex_faces, F) &&
                                          are_below(hull.neighbours.entries, V) && are_below(hull.seeds, V));
  }

  Hull hull;

 private:
  template <class Index>
  const int* as_indices(Span<Index> graph) {
    if constexpr (std::is_same_v<Index, int>) {
      return graph.data;
    } else {
      constexpr Index kMostIndex = 1 << 30;
      indices_.resize(graph.size);
      int* __restrict to = indices_.data();
      for (int k = 0; k < graph.size; ++k) {
        const Index positive = graph[k] > 0 ? graph[k] : 0;
        to[k] = int(positive < kMostIndex ? positive : kMostIndex);
      }
      return indices_.data();
    }
  }

  template <class Real>
  static Span<double> as_doubles(const Real* from, int count, std::vector<double>& copy) {
    if constexpr (std::is_same_v<Real, double>) {
      return {from, count};
    } else {
      return copy.assign(from, from + count), Span<double>{copy.data(), count};
    }
  }

  static bool are_below(Integers entries, int limit) {
    int most = 0;
    for (const int entry : entries) most = max(most, entry);
    return most < limit;
  }

  // Every owner has an entry.
  static bool is_valid(const Lists& lists, int limit) {
    int falls = lists.start[lists.start.size - 1] != lists.entries.size;
    for (int k = 1; k < lists.start.size; ++k) falls |= lists.start[k] <= lists.start[k - 1];
    return !falls && are_below(lists.entries, limit);
  }

  std::vector<double> vertices_, normals_;
  std::array<double, 9> bounds_;
  std::vector<int> indices_;
};

}  // namespace robodiff::physics
