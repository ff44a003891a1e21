// The library's entry points: handlers for XLA's foreign function interface, and what `runtime/native.py`
// calls.
#include "xla/ffi/api/ffi.h"

#include "buffers.h"
#include "cpu_threads.h"
#include "gpu_launch.h"

namespace stackjax {
namespace {

namespace ffi = xla::ffi;

std::atomic<InstructionSet> instruction_set{InstructionSet::kPortable};
std::atomic<int> thread_count{1};

std::vector<Buffer> buffers_of(const ffi::RemainingArgs& operands, const ffi::RemainingRets& results) {
  std::vector<Buffer> buffers;
  auto add = [&](const ffi::AnyBuffer& buffer) {
    const auto shape = buffer.dimensions();
    if (shape.size() != 2) throw std::invalid_argument("an array has no rows");
    buffers.push_back(
        {buffer.untyped_data(), shape[0], shape[1], Index(ffi::ByteWidth(buffer.element_type()))});
  };
  for (std::size_t place = 0; place < operands.size(); ++place)
    add(operands.get<ffi::AnyBuffer>(place).value());
  for (std::size_t place = 0; place < results.size(); ++place)
    add(*results.get<ffi::AnyBuffer>(place).value());
  return buffers;
}

// No exception may reach XLA.
template <class Work>
ffi::Error reporting_errors(Work work) {
  try {
    work();
  } catch (const Interrupted&) {
    return {ffi::ErrorCode::kCancelled, "the fused kernel was interrupted"};
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "the fused kernel is out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("in the fused kernel, ") + error.what());
  }
  return ffi::Error::Success();
}

template <template <class> class Call>
ffi::Error on_cpu(ffi::RemainingArgs operands, ffi::RemainingRets results) {
  return reporting_errors([&] {
    with_call<Call>(buffers_of(operands, results),
                    [](const auto& call) { solve_on_threads(call, instruction_set, thread_count); });
  });
}

template <template <class> class Call>
ffi::Error on_gpu(Driver::Handle stream, ffi::ScratchAllocator allocator, std::string_view image,
                  std::string_view name, ffi::RemainingArgs operands, ffi::RemainingRets results) {
  auto allocate = [&](Index bytes) {
    const std::optional<void*> memory = allocator.Allocate(bytes, kDeviceAlignment);
    if (!memory) throw std::bad_alloc();
    return *memory;
  };
  return reporting_errors([&] {
    with_call<Call>(buffers_of(operands, results), [&](const auto& call) {
      launch(call, image, std::string(name).c_str(), stream, allocate);
    });
  });
}

auto cpu_binding() { return ffi::Ffi::Bind().RemainingArgs().RemainingRets(); }

auto gpu_binding() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::PlatformStream<Driver::Handle>>()
      .Ctx<ffi::ScratchAllocator>()
      .Attr<std::string_view>("image")
      .Attr<std::string_view>("name")
      .RemainingArgs()
      .RemainingRets();
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(search_on_cpu, on_cpu<SearchCall>, cpu_binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(pull_back_on_cpu, on_cpu<PullBackCall>, cpu_binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(search_on_cuda, on_gpu<SearchCall>, gpu_binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(pull_back_on_cuda, on_gpu<PullBackCall>, gpu_binding());

extern "C" {

const char* source_digest() { return STACKJAX_DIGEST; }

// Use so many threads, and the widest instruction set that the machine has, up to `widest`. Returns that set.
int configure(int threads, int widest) {
  thread_count = std::max(threads, 1);
  instruction_set = std::min(widest_instruction_set(), InstructionSet(widest));
  return int(instruction_set.load());
}

// The size of a GPU warp's arrays, for a call whose buffers have these rows, lengths and item sizes.
long long warp_bytes(bool is_search, const long long* shapes, int count) {
  std::vector<Buffer> buffers;
  for (; count > 0; --count, shapes += 3) buffers.push_back({nullptr, shapes[0], shapes[1], shapes[2]});
  Index bytes = -1;
  auto measure = [&](const auto& call) { bytes = measure_workspace(call).scratch_bytes; };
  reporting_errors([&] {
    is_search ? with_call<SearchCall>(buffers, measure) : with_call<PullBackCall>(buffers, measure);
  });
  return bytes;
}

void set_interrupting(bool value) { is_interrupting = value; }
}

#pragma GCC visibility pop

}  // namespace stackjax
