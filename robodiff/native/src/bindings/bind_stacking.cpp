// Copies a problem's arrays into the standard form of qp/standard_form.py, in one call where NumPy would need a dozen.
// Both functions return None unless each argument is None or a NumPy array without batch axes.
#include <algorithm>

#include "bindings/binding.hpp"

namespace robodiff {
namespace {

// An array that the problem may lack.
template <class Array>
struct Block {
  bool read(nb::handle given) { return given.is_none() || array.refer_to(given, true); }
  size_t rows() const { return array.is_valid() ? array.shape(0) : 0; }

  // Returns the end of what it wrote.
  double* copy(size_t count, double* to, double absent = 0) const {
    if (!array.is_valid()) return std::fill_n(to, count, absent);
    require(array.size() == count, "the arrays do not form a problem");
    return std::copy_n(array.data(), count, to);
  }

  Array array;
};

// Q, and C = [A; G].
nb::object stack_matrices(nb::handle given_Q, nb::handle given_A, nb::handle given_G) {
  Block<ConstTable> Q, A, G;
  if (!Q.read(given_Q) || !A.read(given_A) || !G.read(given_G)) return nb::none();
  const size_t n = Q.rows();
  const Numbers cost = Numbers::empty(n, n), C = Numbers::empty(A.rows() + G.rows(), n);
  Q.copy(n * n, cost.data());
  G.copy(G.rows() * n, A.copy(A.rows() * n, C.data()));
  return nb::make_tuple(cost, C);
}

// q, the lower and the upper limits, and the number of equalities.
nb::object stack_vectors(nb::handle given_q, nb::handle given_b, nb::handle given_h, nb::handle given_h_lower,
                         nb::handle given_lb, nb::handle given_ub) {
  Block<ConstVector> q, b, h, h_lower, lb, ub;
  if (!q.read(given_q) || !b.read(given_b) || !h.read(given_h) || !h_lower.read(given_h_lower) || !lb.read(given_lb) ||
      !ub.read(given_ub))
    return nb::none();
  const size_t n = q.rows(), p = b.rows(), m = std::max(h.rows(), h_lower.rows()),
               bounds = std::max(lb.rows(), ub.rows());
  const Numbers cost = Numbers::empty(n), lower = Numbers::empty(p + m + bounds),
                upper = Numbers::empty(p + m + bounds);
  q.copy(n, cost.data());
  lb.copy(bounds, h_lower.copy(m, b.copy(p, lower.data()), -kInfinity), -kInfinity);
  ub.copy(bounds, h.copy(m, b.copy(p, upper.data()), kInfinity), kInfinity);
  return nb::make_tuple(cost, lower, upper, p);
}

}  // namespace

void bind_stacking(nb::module_& module) {
  const auto optional = nb::arg().none();
  module.def("stack_matrices", &stack_matrices, optional, optional, optional);
  module.def("stack_vectors", &stack_vectors, optional, optional, optional, optional, optional, optional);
}

}  // namespace robodiff
