// Launching the GPU's kernels through the CUDA driver, which is opened only when one is first needed.
#pragma once

#include <dlfcn.h>

#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <string_view>

#include "cpu_threads.h"
#include "gpu.h"
#include "network.h"

namespace stackjax {

// The driver's handles are all pointers, and its functions return 0 or the code of an error.
class Driver {
 public:
  using Handle = void*;

  static Driver& instance() {
    static Driver driver;
    return driver;
  }

  // Makes a stream's context the current one, for as long as this lasts.
  class Context {
   public:
    Handle handle = nullptr;

    explicit Context(Handle stream) {
      instance().call("cuStreamGetCtx", stream, &handle);
      instance().call("cuCtxPushCurrent_v2", handle);
    }
    Context(const Context&) = delete;
    ~Context() {
      Handle popped;
      instance().try_call("cuCtxPopCurrent_v2", &popped);
    }
  };

  // Each context loads a module once.
  Handle function(const Context& context, std::string_view image, const char* name) {
    const std::lock_guard<std::mutex> lock(mutex_);
    auto& modules = modules_[context.handle];
    auto found = modules.find(image);
    if (found == modules.end()) {
      std::string text(image);
      Handle module;
      call("cuModuleLoadData", &module, static_cast<const void*>(text.c_str()));
      found = modules.emplace(std::move(text), module).first;
    }
    Handle function;
    call("cuModuleGetFunction", &function, found->second, name);
    return function;
  }

  // With a warp in each block.
  void launch(Handle function, Index blocks, Index shared_bytes, Handle stream, void** arguments) {
    call("cuLaunchKernel", function, unsigned(blocks), 1u, 1u, unsigned(kWarpSize), 1u, 1u,
         unsigned(shared_bytes), stream, arguments, static_cast<void**>(nullptr));
  }

 private:
  void* library_;
  std::mutex mutex_;
  std::map<Handle, std::map<std::string, Handle, std::less<>>> modules_;

  Driver() : library_(dlopen("libcuda.so.1", RTLD_NOW)) {
    if (!library_) throw std::runtime_error(std::string("the CUDA driver cannot be opened: ") + dlerror());
  }

  // -1 if the driver has no such function.
  template <class... Arguments>
  int try_call(const char* name, Arguments... arguments) {
    const auto function = reinterpret_cast<int (*)(Arguments...)>(dlsym(library_, name));
    return function ? function(arguments...) : -1;
  }

  template <class... Arguments>
  void call(const char* name, Arguments... arguments) {
    const int code = try_call(name, arguments...);
    if (code == 0) return;
    const char* cause = nullptr;
    try_call("cuGetErrorName", code, &cause);
    throw std::runtime_error(std::string(name) + " failed with " + (cause ? cause : std::to_string(code)));
  }
};

constexpr Index kMostSharedBytes = 48 * 1024;        // which every card gives a block unasked
constexpr Index kMostScratchBytes = Index(1) << 30;  // of global memory, for games too large for that

// The memory that a call needs on the device, with no pointers yet.
template <class Call>
Workspace measure_workspace(Call call) {
  call.sizes.band = 0;
  auto rounded = [](Index bytes) {
    return (bytes + kDeviceAlignment - 1) / kDeviceAlignment * kDeviceAlignment;
  };
  using Real = typename Call::Real;
  TARGET::Arena arena;
  TARGET::Network<Real, kWarpSize>(arena, call.sizes);
  // A warp has the arrays of a CPU's thread with one game, which begin with that network's; and maybe Ws.
  TARGET::Arena on_cpu;
  TARGET::Network<Real, TARGET::kCpuWidth>(on_cpu, call.sizes);
  const Index both = portable::group_solver<Call>().scratch_bytes(call, false, /*alignment=*/1);
  const Index held = call.sizes.leaders <= kFewLeaders ? Index(call.sizes.followers) * call.sizes.leaders : 0;
  const Index scratch = both - on_cpu.used() + (held + 2) * Index(sizeof(Real));
  // Where the ties change, each warp lays out its own game's at every step.
  const Index sharing = call.sizes.ties_change ? 1 : games_per_network(call);
  return {nullptr, rounded(arena.used()), sharing, nullptr, rounded(scratch)};
}

// Enqueue the kernel `name` of this compiled image. `allocate(bytes)` gives device memory that lasts until it
// has run.
template <class Call, class Allocate>
void launch(Call call, std::string_view image, const char* name, Driver::Handle stream, Allocate allocate) {
  Workspace workspace = measure_workspace(call);
  const Index networks = call.sizes.games / workspace.games_per_network;
  workspace.networks = static_cast<char*>(allocate(networks * workspace.network_bytes));
  Index warps = call.sizes.games;
  Index shared_bytes = workspace.scratch_bytes;
  if (shared_bytes > kMostSharedBytes) {
    warps = std::clamp(kMostScratchBytes / workspace.scratch_bytes, Index(1), warps);
    shared_bytes = 0;
    workspace.scratch = static_cast<char*>(allocate(warps * workspace.scratch_bytes));
  }

  Driver& driver = Driver::instance();
  const Driver::Context context(stream);
  void* for_networks[] = {&call.games, &call.sizes, &workspace};
  const Index blocks = (networks + kWarpSize - 1) / kWarpSize;
  driver.launch(driver.function(context, image, "lay_out_networks"), blocks, 0, stream, for_networks);
  void* for_games[] = {&call, &workspace};
  driver.launch(driver.function(context, image, name), warps, shared_bytes, stream, for_games);
}

}  // namespace stackjax
