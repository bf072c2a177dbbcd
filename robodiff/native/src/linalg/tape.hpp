// First derivatives of code that is a template on its scalar. Running it on `Var` records its linearization as a list
// of weighted edges. A sweep along the list gives tangents, several at once in SIMD lanes, and one against it gives
// adjoints. An expression of any length is one node, and constants leave no trace, so planar robots are cheap.
#pragma once

#include <vector>

#include "linalg/lanes.hpp"
#include "linalg/vector3.hpp"

namespace robodiff::physics {

// As many tangents as one sweep carries.
struct alignas(16 * kLanes) Bundle {
  static constexpr int kParts = 2, kWidth = kParts * kLanes;
  Lanes part[kParts] = {};

  bool is_zero() const { return !any((part[0] != 0) | (part[1] != 0)); }

  friend Bundle operator+(Bundle a, const Bundle& b) { return a += b; }
  friend Bundle operator-(Bundle a, const Bundle& b) { return a -= b; }
  friend Bundle operator*(double s, Bundle a) {
    for (Lanes& lanes : a.part) lanes *= s;
    return a;
  }
  Bundle& operator+=(const Bundle& b) {
    for (int k = 0; k < kParts; ++k) part[k] += b.part[k];
    return *this;
  }
  Bundle& operator-=(const Bundle& b) {
    for (int k = 0; k < kParts; ++k) part[k] -= b.part[k];
    return *this;
  }
};

template <class T>
constexpr int kDirections = sizeof(T) / sizeof(double);

inline double direction(double x, int) { return x; }
inline double direction(const Bundle& x, int k) {
  double entry;
  return std::memcpy(&entry, reinterpret_cast<const char*>(&x) + k * sizeof entry, sizeof entry), entry;
}
inline void set_direction(double& x, int, double to) { x = to; }
inline void set_direction(Bundle& x, int k, double to) {
  std::memcpy(reinterpret_cast<char*>(&x) + k * sizeof to, &to, sizeof to);
}

// Node 0 stands for every constant. Edges are in the order of their targets.
class Tape {
 public:
  // Where a Var that is made on this thread is recorded.
  static Tape*& current() {
    static thread_local Tape* tape = nullptr;
    return tape;
  }

  // Forgets all edges, and every node from this one on.
  void rewind(int node) { nodes_ = node, next_ = edges_.data(); }
  int nodes() const { return nodes_; }
  size_t size() const { return next_ - edges_.data(); }
  int new_input() { return nodes_++; }

  template <int N>
  [[gnu::always_inline]] int record(const double (&partial)[N], const int (&source)[N]) {
    if (end_ - next_ < N) grow();
    Edge* next = next_;
    const int target = nodes_;
#pragma GCC unroll 16
    for (int k = 0; k < N; ++k)
      if (source[k] && bit_cast<uint64_t>(partial[k]) << 1) *next++ = {partial[k], source[k], target};
    if (next == next_) return 0;
    if (next == next_ + 1 && next_->partial == 1) return next_->source;  // a copy needs no node
    next_ = next, nodes_ = target + 1;
    return target;
  }

  // Sets the tangents of the nodes that edges [begin, end) lead to.
  template <class T>
  void forward(size_t begin, size_t end, T* tangents) const {
    for (const Edge *edge = edges_.data() + begin, *last = edges_.data() + end; edge < last;) {
      const int target = edge->target;
      T sum = edge->partial * tangents[edge->source];
      while (++edge < last && edge->target == target) sum += edge->partial * tangents[edge->source];
      tangents[target] = sum;
    }
  }

  // Moves the adjoints of the nodes that those edges lead to, to the nodes that they come from. The former are left
  // zero.
  template <class T>
  void backward(size_t begin, size_t end, T* adjoints) const {
    for (const Edge *first = edges_.data() + begin, *edge = edges_.data() + end; edge > first;) {
      const int target = edge[-1].target;
      const T adjoint = adjoints[target];
      adjoints[target] = T{};
      do {
        --edge;
        adjoints[edge->source] += edge->partial * adjoint;
      } while (edge > first && edge[-1].target == target);
    }
  }

 private:
  struct Edge {
    double partial;
    int source, target;
  };

  [[gnu::noinline]] void grow() {
    const size_t used = size();
    edges_.resize(2 * edges_.size() + 1024);
    next_ = edges_.data() + used, end_ = edges_.data() + edges_.size();
  }

  std::vector<Edge> edges_;
  Edge *next_ = nullptr, *end_ = nullptr;
  int nodes_ = 1;
};

// A value with its partial derivatives in N nodes, not yet recorded.
template <int N>
struct Expression {
  double value, partial[N];
  int node[N];
};

// A number with a node of its own. Assigning an expression to one records it.
struct Var {
  Var(double constant = 0) : value(constant), node(0) {}
  Var(double value, int node) : value(value), node(node) {}
  template <int N>
  [[gnu::always_inline]] Var(const Expression<N>& e)
      : value(e.value), node(Tape::current()->record(e.partial, e.node)) {}

  double value;
  int node;
};

inline double value(const Var& x) { return x.value; }
template <int N>
double value(const Expression<N>& x) {
  return x.value;
}
inline bool vanishes(const Var& x) { return x.value == 0 && x.node == 0; }

// How many nodes an operand depends on.
template <class T>
constexpr int kSources = 0;
template <>
inline constexpr int kSources<Var> = 1;
template <int N>
constexpr int kSources<Expression<N>> = N;

template <class A, class B = double>
using Combined = std::enable_if_t<(kSources<A> + kSources<B> > 0) && (kSources<A> > 0 || std::is_arithmetic_v<A>) &&
                                      (kSources<B> > 0 || std::is_arithmetic_v<B>),
                                  Expression<kSources<A> + kSources<B>>>;

template <int kAt, int N, class A>
[[gnu::always_inline]] inline void insert_partials(Expression<N>& into, double slope, const A& a) {
  if constexpr (std::is_same_v<A, Var>) {
    into.partial[kAt] = slope, into.node[kAt] = a.node;
  } else if constexpr (kSources<A> > 0) {
#pragma GCC unroll 16
    for (int k = 0; k < kSources<A>; ++k) into.partial[kAt + k] = slope * a.partial[k], into.node[kAt + k] = a.node[k];
  }
}

// The chain rule, for a function of a and b with this value and these slopes.
template <class A, class B = double>
[[gnu::always_inline]] inline Combined<A, B> chain(double result, double by_a, const A& a, double by_b = 0,
                                                   const B& b = 0) {
  Combined<A, B> e;
  e.value = result;
  insert_partials<0>(e, by_a, a);
  insert_partials<kSources<A>>(e, by_b, b);
  return e;
}

template <class A, class B>
[[gnu::always_inline]] inline Combined<A, B> operator+(const A& a, const B& b) {
  return chain(value(a) + value(b), 1, a, 1, b);
}
template <class A, class B>
[[gnu::always_inline]] inline Combined<A, B> operator-(const A& a, const B& b) {
  return chain(value(a) - value(b), 1, a, -1, b);
}
template <class A, class B>
[[gnu::always_inline]] inline Combined<A, B> operator*(const A& a, const B& b) {
  return chain(value(a) * value(b), value(b), a, value(a), b);
}
template <class A, class B>
[[gnu::always_inline]] inline Combined<A, B> operator/(const A& a, const B& b) {
  const double quotient = value(a) / value(b);
  return chain(quotient, 1 / value(b), a, -quotient / value(b), b);
}
template <class A>
[[gnu::always_inline]] inline Combined<A> operator-(const A& a) {
  return chain(-value(a), -1, a);
}

inline Var sqrt(const Var& a) {
  const double root = std::sqrt(a.value);
  return chain(root, root > 0 ? 0.5 / root : 0, a);
}
inline Var sin(const Var& a) { return chain(std::sin(a.value), std::cos(a.value), a); }
inline Var cos(const Var& a) { return chain(std::cos(a.value), -std::sin(a.value), a); }
inline Var atan2(const Var& y, const Var& x) {
  const double square = x.value * x.value + y.value * y.value;
  return chain(std::atan2(y.value, x.value), x.value / square, y, -y.value / square, x);
}

}  // namespace robodiff::physics
