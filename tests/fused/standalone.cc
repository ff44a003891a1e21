// The kernel as a program of its own, for the sanitizers:  standalone ENTRY PLATFORM FILE
//
// It calls the library's real handlers as XLA does, and holds them to XLA's rules for scratch memory.
// The file holds each array's rows, length and item size, then whether it is a result, and then its numbers.
// It is rewritten with the results.
#include <cstdio>
#include <cstring>
#include <deque>

#define STACKJAX_DIGEST ""
#include "ffi.cc"

struct XLA_FFI_Error {
  std::string message;
};

namespace {

constexpr std::size_t kLargestAlignment = 16;  // `kMaxAlignment` in XLA's XLA_FFI_DeviceMemory_Allocate
int the_stream;

XLA_FFI_Api runtime() {
  XLA_FFI_Api api = {};
  api.struct_size = XLA_FFI_Api_STRUCT_SIZE;
  api.XLA_FFI_Error_Create = [](XLA_FFI_Error_Create_Args* call) { return new XLA_FFI_Error{call->message}; };
  api.XLA_FFI_Error_GetMessage = [](XLA_FFI_Error_GetMessage_Args* call) {
    call->message = call->error->message.c_str();
  };
  api.XLA_FFI_Error_Destroy = [](XLA_FFI_Error_Destroy_Args* call) { delete call->error; };
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* call) -> XLA_FFI_Error* {
    call->stream = &the_stream;
    return nullptr;
  };
  api.XLA_FFI_DeviceMemory_Allocate = [](XLA_FFI_DeviceMemory_Allocate_Args* call) -> XLA_FFI_Error* {
    const bool is_power_of_two = call->alignment > 0 && (call->alignment & (call->alignment - 1)) == 0;
    if (!is_power_of_two || call->alignment > kLargestAlignment) return new XLA_FFI_Error{"wrong alignment"};
    call->data = new char[call->size];
    return nullptr;
  };
  api.XLA_FFI_DeviceMemory_Free = [](XLA_FFI_DeviceMemory_Free_Args* call) -> XLA_FFI_Error* {
    delete[] static_cast<char*>(call->data);
    return nullptr;
  };
  return api;
}

struct StoredArray {
  int64_t header[4];  // rows, length, item size, and whether it is a result
  std::vector<char> bytes;
  XLA_FFI_Buffer buffer;
};

std::deque<StoredArray> read_arrays(const char* path) {
  std::deque<StoredArray> arrays;
  std::FILE* file = std::fopen(path, "rb");
  for (int64_t header[4]; std::fread(header, sizeof header, 1, file) == 1;) {
    StoredArray& array = arrays.emplace_back();
    std::memcpy(array.header, header, sizeof header);
    array.bytes.resize(header[0] * header[1] * header[2]);
    if (!array.bytes.empty() && std::fread(array.bytes.data(), array.bytes.size(), 1, file) != 1)
      std::exit(2);
    // The handlers read only the size of a type.
    const XLA_FFI_DataType type = header[2] == 8 ? XLA_FFI_DataType_F64 : XLA_FFI_DataType_F32;
    array.buffer = {XLA_FFI_Buffer_STRUCT_SIZE, nullptr, type, array.bytes.data(), 2, array.header};
  }
  std::fclose(file);
  return arrays;
}

XLA_FFI_ByteSpan span_of(const char* text) { return {text, std::strlen(text)}; }

}  // namespace

int main(int, char** arguments) {
  using namespace stackjax;
  const bool is_search = std::strcmp(arguments[1], "search") == 0;
  const bool is_on_cpu = std::strcmp(arguments[2], "cpu") == 0;
  std::deque<StoredArray> arrays = read_arrays(arguments[3]);
  std::vector<void*> operands;
  std::vector<void*> results;
  for (StoredArray& array : arrays) (array.header[3] ? results : operands).push_back(&array.buffer);
  std::vector<XLA_FFI_ArgType> operand_types(operands.size(), XLA_FFI_ArgType_BUFFER);
  std::vector<XLA_FFI_RetType> result_types(results.size(), XLA_FFI_RetType_BUFFER);

  XLA_FFI_ByteSpan names[] = {span_of("image"), span_of("name")};
  XLA_FFI_ByteSpan values[] = {span_of("an image"), span_of(arguments[1])};
  XLA_FFI_ByteSpan* name_list[] = {&names[0], &names[1]};
  void* value_list[] = {&values[0], &values[1]};
  XLA_FFI_AttrType attribute_types[] = {XLA_FFI_AttrType_STRING, XLA_FFI_AttrType_STRING};

  const XLA_FFI_Api api = runtime();
  XLA_FFI_CallFrame frame = {};
  frame.struct_size = XLA_FFI_CallFrame_STRUCT_SIZE;
  frame.api = &api;
  frame.stage = XLA_FFI_ExecutionStage_EXECUTE;
  frame.args = {XLA_FFI_Args_STRUCT_SIZE, nullptr, int64_t(operands.size()), operand_types.data(),
                operands.data()};
  frame.rets = {XLA_FFI_Rets_STRUCT_SIZE, nullptr, int64_t(results.size()), result_types.data(),
                results.data()};
  frame.attrs = {XLA_FFI_Attrs_STRUCT_SIZE, nullptr,   is_on_cpu ? 0 : 2,
                 attribute_types,           name_list, value_list};

  configure(3, 0);
  XLA_FFI_Handler* const handlers[2][2] = {{pull_back_on_cuda, pull_back_on_cpu},
                                           {search_on_cuda, search_on_cpu}};
  if (const XLA_FFI_Error* error = handlers[is_search][is_on_cpu](&frame)) {
    std::fputs(error->message.c_str(), stderr);
    return 3;
  }

  std::FILE* file = std::fopen(arguments[3], "wb");
  for (const StoredArray& array : arrays) {
    if (array.header[3] && !array.bytes.empty()) std::fwrite(array.bytes.data(), array.bytes.size(), 1, file);
  }
  return std::fclose(file);
}
