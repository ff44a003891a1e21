// The kernel as a program of its own, for the sanitizers:  standalone ENTRY PLATFORM FILE
//
// The file holds each array's rows, length and item size, and then its numbers. It is rewritten with the
// results.
#include <cstdio>
#include <cstring>

#include "buffers.h"
#include "gpu_launch.h"

using namespace stackjax;

int main(int, char** arguments) {
  const char* entry = arguments[1];
  std::vector<std::unique_ptr<char[]>> memory;
  auto allocate = [&](Index bytes) { return memory.emplace_back(new char[bytes]).get(); };
  std::vector<Buffer> buffers;
  std::FILE* file = std::fopen(arguments[3], "rb");
  for (Index shape[3]; std::fread(shape, sizeof shape, 1, file) == 1;) {
    const std::size_t bytes = shape[0] * shape[1] * shape[2];
    buffers.push_back({allocate(bytes), shape[0], shape[1], shape[2]});
    if (std::fread(buffers.back().data, 1, bytes, file) != bytes) return 2;
  }
  std::fclose(file);

  int stream = 0;
  auto run = [&](const auto& call) {
    if (std::strcmp(arguments[2], "cpu") == 0) return solve_on_threads(call, InstructionSet::kPortable, 3);
    launch(call, "an image", entry, &stream, allocate);
  };
  try {
    std::strcmp(entry, "search") == 0 ? with_call<SearchCall>(buffers, run)
                                      : with_call<PullBackCall>(buffers, run);
  } catch (const std::runtime_error& error) {
    std::fputs(error.what(), stderr);
    return 3;
  }

  file = std::fopen(arguments[3], "wb");
  for (const Buffer& buffer : buffers)
    std::fwrite(buffer.data, buffer.item_bytes, buffer.rows * buffer.length, file);
  return std::fclose(file);
}
