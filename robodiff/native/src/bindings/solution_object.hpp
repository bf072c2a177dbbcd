// Makes a qp.Solution. Its own constructor, being that of a frozen dataclass, takes as long as a small solve.
#pragma once

#include <array>

#include "bindings/binding.hpp"

namespace robodiff {

// The classes that Python hands in, since this module knows nothing of the package above it.
class SolutionMaker {
 public:
  static constexpr size_t kFields = 10;

  // `fields` are the names of the solution's attributes, in their order.
  SolutionMaker(nb::type_object solution, nb::tuple fields, nb::type_object residuals, nb::tuple statuses)
      : solution_(solution), residuals_(residuals), fields_(fields), statuses_(statuses) {
    require(fields.size() == kFields && statuses.size() == kInvalidData + 1 &&
                PyType_IsSubtype(type(residuals), &PyTuple_Type),
            "the classes do not fit these kernels");
  }

  nb::object solution(const std::array<nb::object, kFields>& values) const {
    const nb::object result = checked(PyBaseObject_Type.tp_new(type(solution_), nb::make_tuple().ptr(), nullptr));
    for (size_t k = 0; k < kFields; ++k)
      if (PyObject_GenericSetAttr(result.ptr(), PyTuple_GET_ITEM(fields_.ptr(), k), values[k].ptr()) != 0)
        throw nb::python_error();
    return result;
  }

  nb::object residuals(const Residuals<double>& measured) const {
    const nb::tuple arguments = nb::make_tuple(nb::make_tuple(measured.primal, measured.dual, measured.gap));
    return checked(PyTuple_Type.tp_new(type(residuals_), arguments.ptr(), nullptr));
  }

  nb::object status(double code) const { return statuses_[size_t(code)]; }

 private:
  static PyTypeObject* type(nb::handle object) { return reinterpret_cast<PyTypeObject*>(object.ptr()); }

  static nb::object checked(PyObject* reference) {
    if (!reference) throw nb::python_error();
    return nb::steal(reference);
  }

  nb::object solution_, residuals_;
  nb::tuple fields_, statuses_;
};

// A new array whose entry k is entry(k).
template <class Entry>
nb::object tabulate(int size, Entry entry) {
  const auto array = NumpyArray<decltype(entry(0))>::empty(size);
  auto* entries = array.data();
  for (int k = 0; k < size; ++k) entries[k] = entry(k);
  return array.object();
}

}  // namespace robodiff
