// The kernels that jitted code calls. The kernels.py of qp, collision and contact give their operands.
#pragma once

#include <map>
#include <string>
#include <utility>

namespace robodiff {

std::map<std::string, void*> ffi_handlers();
void* rollout_handler();
void* distance_handler();
void* clearance_handler();

// The major and minor version of the FFI headers that the handlers were built with.
std::pair<int, int> ffi_version();

}  // namespace robodiff
