// First derivatives of code that is a template on its scalar. Running it on `Var` records its linearization as a list
// of weighted edges. A sweep along the list gives tangents, several at once in SIMD lanes, and one against it gives
// adjoints. An expression of any length is one node, and constants leave no trace, so planar robots are cheap.
#pragma once

#include <array>
#include <vector>

#include "linalg/lanes.hpp"
#include "linalg/vector3.hpp"

namespace robodiff::physics {

// As many tangents as one sweep carries.
struct Bundle {
  static constexpr int kParts = 3, kWidth = kParts * kLanes;
  Lanes part[kParts] = {};

  bool is_zero() const { return !any((part[0] != 0) | (part[1] != 0) | (part[2] != 0)); }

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

// Six nodes that belong together, such as the entries of a twist, and the slopes of six such in one node.
using SixNodes = std::array<int, 6>;
struct SixSlopes {
  double slope[6];
  int node;
};

// Node 0 stands for every constant. Edges are in the order of their targets. One with a negative source stands for a
// block, which is six nodes at once.
class Tape {
  struct Edge {
    double partial;
    int source, target;
  };
  struct Block {
    int first_whole, last_whole, first_term, last_term;
  };

 public:
  // Where a Var that is made on this thread is recorded.
  static Tape*& current() {
    static thread_local Tape* tape = nullptr;
    return tape;
  }

  // Forgets all edges, and every node from this one on.
  void rewind(int node) { nodes_ = node, next_ = edges_.data(), blocks_.clear(), wholes_.clear(), terms_.clear(); }
  int nodes() const { return nodes_; }
  size_t size() const { return next_ - edges_.data(); }
  int new_input() { return nodes_++; }

  // A new node, made edge by edge. Nothing else may be recorded until it is finished.
  class Sum {
   public:
    Sum(Tape& tape, int most_edges) : tape_(tape), target_(tape.nodes_) {
      if (tape.end_ - tape.next_ < most_edges) tape.grow(most_edges);
      next_ = tape.next_;
    }

    [[gnu::always_inline]] void add(double partial, int source) {
      if (source && bit_cast<uint64_t>(partial) << 1) *next_++ = {partial, source, target_};
    }

    [[gnu::always_inline]] int finish() {
      const Edge* first = tape_.next_;
      if (next_ == first) return 0;
      if (next_ == first + 1 && first->partial == 1) return first->source;  // a copy needs no node
      tape_.next_ = next_, tape_.nodes_ = target_ + 1;
      return target_;
    }

   private:
    Tape& tape_;
    Edge* next_;
    int target_;
  };

  template <int N>
  [[gnu::always_inline]] int record(const double (&partial)[N], const int (&source)[N]) {
    Sum sum(*this, N);
#pragma GCC unroll 16
    for (int k = 0; k < N; ++k) sum.add(partial[k], source[k]);
    return sum.finish();
  }

  // Returns the first of six new nodes, which are the sum of these.
  int record_block(const std::vector<SixNodes>& wholes, const std::vector<SixSlopes>& terms) {
    if (next_ == end_) grow(1);
    *next_++ = {0, ~int(blocks_.size()), nodes_};
    const int first_whole = wholes_.size(), first_term = terms_.size();
    for (const SixNodes& whole : wholes) wholes_.push_back(whole);
    terms_.insert(terms_.end(), terms.begin(), terms.end());
    blocks_.push_back({first_whole, int(wholes_.size()), first_term, int(terms_.size())});
    return (nodes_ += 6) - 6;
  }

  // Sets the tangents of the nodes that edges [begin, end) lead to.
  template <class T>
  void forward(size_t begin, size_t end, T* tangents) const {
    for (const Edge *edge = edges_.data() + begin, *last = edges_.data() + end; edge < last;) {
      const int target = edge->target;
      if (edge->source < 0) {
        forward(blocks_[~edge++->source], tangents + target, tangents);
        continue;
      }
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
      if (edge[-1].source < 0) {
        backward(blocks_[~(--edge)->source], adjoints + target, adjoints);
        continue;
      }
      const T adjoint = adjoints[target];
      adjoints[target] = T{};
      do {
        --edge;
        adjoints[edge->source] += edge->partial * adjoint;
      } while (edge > first && edge[-1].target == target);
    }
  }

 private:
  template <class T>
  void forward(const Block& block, T* __restrict own, const T* tangents) const {
    std::fill_n(own, 6, T{});
    for (int w = block.first_whole; w < block.last_whole; ++w)
      for (int k = 0; k < 6; ++k) own[k] += tangents[wholes_[w][k]];
    for (int t = block.first_term; t < block.last_term; ++t) {
      const T source = tangents[terms_[t].node];
      for (int k = 0; k < 6; ++k) own[k] += terms_[t].slope[k] * source;
    }
  }

  template <class T>
  void backward(const Block& block, T* __restrict own, T* adjoints) const {
    for (int w = block.first_whole; w < block.last_whole; ++w)
      for (int k = 0; k < 6; ++k) adjoints[wholes_[w][k]] += own[k];
    for (const SixSlopes *term = terms_.data() + block.first_term, *end = terms_.data() + block.last_term; term < end;
         ++term) {
      T sum = adjoints[term->node];
      for (int k = 0; k < 6; ++k) sum += term->slope[k] * own[k];
      adjoints[term->node] = sum;
    }
    for (int k = 0; k < 6; ++k) own[k] = T{};
  }

  [[gnu::noinline]] void grow(int least) {
    const size_t used = size();
    edges_.resize(2 * edges_.size() + 1024 + least);
    next_ = edges_.data() + used, end_ = edges_.data() + edges_.size();
  }

  std::vector<Edge> edges_;
  Edge *next_ = nullptr, *end_ = nullptr;
  std::vector<Block> blocks_;
  std::vector<SixNodes> wholes_;
  std::vector<SixSlopes> terms_;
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
inline Var exp(const Var& a) { return chain(std::exp(a.value), std::exp(a.value), a); }
inline Var sin(const Var& a) { return chain(std::sin(a.value), std::cos(a.value), a); }
inline Var cos(const Var& a) { return chain(std::cos(a.value), -std::sin(a.value), a); }
inline Var atan2(const Var& y, const Var& x) {
  const double square = x.value * x.value + y.value * y.value;
  return chain(std::atan2(y.value, x.value), x.value / square, y, -y.value / square, x);
}

}  // namespace robodiff::physics
