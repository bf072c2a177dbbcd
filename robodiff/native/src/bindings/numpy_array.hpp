// NumPy arrays as arguments and results of the bindings. nanobind's own go through DLPack, which takes longer than a
// small solve; these read and make NumPy's objects directly.
#pragma once

#include <nanobind/nanobind.h>

#include <type_traits>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL robodiff_numpy_api
#ifndef ROBODIFF_IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#include <numpy/arrayobject.h>

namespace robodiff {

namespace nb = nanobind;

constexpr int kAnyRank = -1;

// A reference to a C-contiguous array of S. If S is const, a converted copy may stand in for the caller's array.
template <class S, int kRank = kAnyRank>
class NumpyArray {
  using Entry = std::remove_const_t<S>;
  static constexpr int kType = std::is_same_v<Entry, double> ? NPY_DOUBLE
                               : std::is_same_v<Entry, int>  ? NPY_INT
                                                             : NPY_BOOL;

 public:
  // The entries are not set.
  template <class... Sizes>
  static NumpyArray empty(Sizes... sizes) {
    const npy_intp shape[] = {npy_intp(sizes)...};
    NumpyArray result;
    result.adopt(PyArray_SimpleNew(sizeof...(sizes), shape, kType));
    if (!result.is_valid()) throw nb::python_error();
    return result;
  }

  // False if the object is no NumPy array of this rank, or would need a conversion that is not allowed.
  bool refer_to(nb::handle object, bool convert) noexcept {
    if (!PyArray_Check(object.ptr())) return false;
    auto* given = reinterpret_cast<PyArrayObject*>(object.ptr());
    if (kRank != kAnyRank && PyArray_NDIM(given) != kRank) return false;
    if (PyArray_TYPE(given) == kType && (std::is_const_v<S> ? PyArray_ISCARRAY_RO(given) : PyArray_ISCARRAY(given))) {
      adopt(object.inc_ref().ptr());
    } else if (convert && std::is_const_v<S>) {
      adopt(PyArray_FromArray(given, PyArray_DescrFromType(kType), NPY_ARRAY_IN_ARRAY | NPY_ARRAY_FORCECAST));
      if (!is_valid()) PyErr_Clear();
    }
    return is_valid();
  }

  bool is_valid() const { return object_.is_valid(); }
  const nb::object& object() const { return object_; }
  S* data() const { return static_cast<S*>(PyArray_DATA(array())); }
  size_t shape(int axis) const { return PyArray_DIM(array(), axis); }

  size_t size() const {
    size_t product = 1;
    for (int axis = 0; axis < PyArray_NDIM(array()); ++axis) product *= shape(axis);
    return product;
  }

 private:
  PyArrayObject* array() const { return reinterpret_cast<PyArrayObject*>(object_.ptr()); }
  void adopt(PyObject* reference) { object_ = nb::steal(reference); }

  nb::object object_;
};

using Numbers = NumpyArray<double>;
using ConstVector = NumpyArray<const double, 1>;
using ConstTable = NumpyArray<const double, 2>;
using Indices = NumpyArray<const int, 1>;

}  // namespace robodiff

template <class S, int kRank>
struct nanobind::detail::type_caster<robodiff::NumpyArray<S, kRank>> {
  using Array = robodiff::NumpyArray<S, kRank>;
  NB_TYPE_CASTER(Array, const_name("numpy.ndarray"))

  bool from_python(handle object, uint32_t flags, cleanup_list*) noexcept {
    return value.refer_to(object, flags & uint32_t(cast_flags::convert));
  }
  static handle from_cpp(const Array& array, rv_policy, cleanup_list*) noexcept { return array.object().inc_ref(); }
};
