// What the host tells the GPU's kernels, beside the call.
#pragma once

#include "call.h"

namespace stackjax {

constexpr int kWarpSize = 32;
constexpr int kDeviceAlignment = 16;  // XLA's scratch allocator refuses any more

struct Workspace {
  char* networks;  // their tables, one after another
  Index network_bytes;
  Index games_per_network;
  char* scratch;  // each warp's arrays; or null, if they fit in shared memory
  Index scratch_bytes;
};

}  // namespace stackjax
