// The kernels that jitted code calls. qp/kernels.py and contact/kernels.py give their operands.
#pragma once

#include <map>
#include <string>
#include <utility>

namespace robodiff {

std::map<std::string, void*> ffi_handlers();
void* rollout_handler();

// The major and minor version of the FFI headers that the handlers were built with.
std::pair<int, int> ffi_version();

}  // namespace robodiff
