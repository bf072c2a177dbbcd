cmake_minimum_required(VERSION 3.20)
project(robodiff_kernels LANGUAGES NONE)

# The leading space keeps CMake from wrapping a message.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR " robodiff needs a C++17 compiler: apt install g++, dnf install gcc-c++ or xcode-select --install")
endif()
enable_language(CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  message(FATAL_ERROR " robodiff needs Python's headers: apt install python3-dev or dnf install python3-devel")
endif()

# Header-only packages are located without importing them.
function(find_python_folder variable relative_path)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import os, sys; print(next(p for r in sys.path if os.path.isdir(p := os.path.join(r, '${relative_path}'))))"
    OUTPUT_VARIABLE folder OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(${variable} "${folder}" PARENT_SCOPE)
endfunction()
find_python_folder(nanobind_DIR nanobind/cmake)
find_python_folder(eigen_headers cmeel.prefix/include/eigen3)
find_python_folder(xla_headers jaxlib/include)
find_python_folder(numpy_headers numpy/_core/include)
find_package(nanobind CONFIG REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cpp)

# GCC would turn a copy of a few lanes into half-width moves, which stall the loads that follow.
set_source_files_properties(src/linalg/lane_algebra.cpp src/bindings/handlers.cpp PROPERTIES COMPILE_OPTIONS
                            $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)

# The engine's loops are short and indirect, so vectorizing them costs more than it gains, and takes long to compile.
file(GLOB engine_sources CONFIGURE_DEPENDS src/rigid/*.cpp src/collision/*.cpp src/contact/*.cpp src/ik/*.cpp)
set_source_files_properties(${engine_sources} PROPERTIES COMPILE_OPTIONS -fno-tree-vectorize)

# Files that instantiate the same templates are compiled together, so that each is parsed and optimized once.
set_source_files_properties(src/bindings/bind_dense.cpp src/bindings/bind_controller.cpp src/bindings/bind_sparse.cpp
                            src/bindings/bind_stagewise.cpp src/bindings/bind_stacking.cpp src/bindings/bind_ik.cpp
                            PROPERTIES UNITY_GROUP workspaces)
set_source_files_properties(src/linalg/dense_algebra.cpp src/linalg/sparse_ldl.cpp PROPERTIES UNITY_GROUP eigen)

# One module per instruction set, so that no inline function built for AVX2 can be linked into the baseline.
function(add_kernels variant)
  set(target _kernels_${variant})
  nanobind_add_module(${target} NB_STATIC NOMINSIZE NB_DOMAIN robodiff_${variant} NB_SUPPRESS_WARNINGS
                      ${sources})
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  set_target_properties(nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${target} PRIVATE src)
  target_include_directories(${target} SYSTEM PRIVATE "${eigen_headers}" "${xla_headers}" "${numpy_headers}")
  target_compile_definitions(${target} PRIVATE ROBODIFF_MODULE=${target})
  target_compile_options(${target} PRIVATE -Wall -Wno-psabi -fno-math-errno -fno-trapping-math ${ARGN})
  install(TARGETS ${target} LIBRARY DESTINATION robodiff/native)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(avx2_flags -mavx2 -mfma)
endif()

option(ROBODIFF_SANITIZE "Build one module, under AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(ROBODIFF_PORTABLE "Build for every processor of this kind, and not for this one alone" ON)
if(ROBODIFF_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_kernels(sanitized ${sanitizers} -O1 -g1 -D_GLIBCXX_ASSERTIONS ${avx2_flags})
  target_link_options(_kernels_sanitized PRIVATE ${sanitizers})
elseif(NOT ROBODIFF_PORTABLE AND avx2_flags)
  include(CheckCXXSourceRuns)
  check_cxx_source_runs("int main() { return !(__builtin_cpu_supports(\"avx2\") && __builtin_cpu_supports(\"fma\")); }"
                        has_avx2)
  if(NOT has_avx2)
    unset(avx2_flags)
  endif()
  add_kernels(baseline ${avx2_flags})
else()
  add_kernels(baseline)
  if(avx2_flags)
    add_kernels(avx2 ${avx2_flags})
  endif()
endif()
