// The kernel as an XLA custom call. Its operands start with the inputs, whose batch axes may have
// length 1, and end with the parameters. Its results are the outputs. The batch may have any rank.

#pragma push_macro("long")  // on Windows lanes.h defines it, which the system's headers cannot take
#undef long
#include "xla/ffi/api/c_api.h"
#pragma pop_macro("long")

XLA_FFI_Error *qpx_xla(XLA_FFI_CallFrame *frame) {
  __auto_type extension = frame->extension_start;  // its type's name differs between releases
  if (extension && extension->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)extension)->metadata;
    metadata->api_version.major_version = XLA_FFI_API_MAJOR;
    metadata->api_version.minor_version = XLA_FFI_API_MINOR;
    metadata->traits = 0;
    return 0;
  }
  XLA_FFI_Buffer **inputs = (XLA_FFI_Buffer **)frame->args.args;
  XLA_FFI_Buffer **outputs = (XLA_FFI_Buffer **)frame->rets.rets;
  int64_t rank = inputs[0]->rank - FIRST_CORE_RANK, count = 1;
  int64_t geometry[1 + rank * (1 + INPUTS)];
  char *arrays[ARRAYS];
  geometry[0] = rank;
  FOR(axis, rank) count *= geometry[1 + axis] = outputs[0]->dims[axis];
  FOR(k, ARRAYS - INPUTS) arrays[INPUTS + k] = outputs[k]->data;
  FOR(k, INPUTS) {
    arrays[k] = inputs[k]->data;
    int64_t stride = sizeof(real);
    for (int64_t axis = inputs[k]->rank - 1; axis >= 0; stride *= inputs[k]->dims[axis--])
      if (axis < rank) geometry[1 + rank * (1 + k) + axis] = inputs[k]->dims[axis] == 1 ? 0 : stride;
  }
  const int32_t *parameters = inputs[frame->args.size - 1]->data;
  Call call = {arrays, geometry, parameters, parameters, now()};
  int fits = qpx_shapes(parameters, 0);
  if (fits && qpx_run(&call, 0, count) != OUT_OF_MEMORY) return 0;
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, 0,
                                     fits ? "qpx: out of memory" : "qpx: the method cannot take these sizes",
                                     fits ? XLA_FFI_Error_Code_RESOURCE_EXHAUSTED : XLA_FFI_Error_Code_INVALID_ARGUMENT};
  return frame->api->XLA_FFI_Error_Create(&error);
}
