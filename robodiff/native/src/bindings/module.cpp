// The extension module.
#define ROBODIFF_IMPORTS_NUMPY
#include "bindings/handlers.hpp"
#include "bindings/solution_object.hpp"

using namespace robodiff;

namespace {

// Whether to load the module for AVX2 in place of this one. A build for one processor alone has no other.
bool supports_avx2() {
#if defined(__x86_64__) && !defined(__AVX2__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

}  // namespace

// The indirection expands the name that the build file passes.
#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(ROBODIFF_MODULE, module) {
  if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
  nb::set_leak_warnings(false);
  module.def("supports_avx2", &supports_avx2);
  module.def("ffi_version", [] { return nb::make_tuple(ffi_version().first, ffi_version().second); });
  module.def("ffi_handlers", [] {
    nb::dict capsules;
    for (const auto& [name, handler] : ffi_handlers()) capsules[name.c_str()] = nb::capsule(handler);
    return capsules;
  });
  nb::class_<Limits>(module, "Limits").def(nb::init<double, double, bool, int, bool, bool>());
  nb::class_<SolutionMaker>(module, "SolutionMaker")
      .def(nb::init<nb::type_object, nb::tuple, nb::type_object, nb::tuple>());
  bind_stacking(module);
  bind_dense_workspaces(module);
  bind_sparse_workspaces(module);
  bind_controller(module);
  bind_stagewise(module);
  bind_simulator(module);
  bind_ik(module);
}
