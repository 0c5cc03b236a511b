// The handler of XLA's custom call on a CUDA device: `launch_all` with no Python, and so no GIL.
// XLA's c_api.h comes before this file. cuda_handler.py fills in `qpx_driver`, and adds the plans.

#include <stdio.h>
#include <string.h>

typedef struct {
  void *function;
  const char *numbers;
  uint32_t number_bytes, blocks, threads, shared_bytes;
} Launch;

typedef struct Plan {
  int64_t key;
  int32_t device, count;
  void *context;
  const Launch *launches;
  const struct Plan *next;
} Plan;

struct {
  int (*push)(void *context);
  int (*pop)(void **context);
  int (*launch)(void *function, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned,
                unsigned shared_bytes, void *stream, void **arguments, void **extra);
} qpx_driver;

static const Plan *plans;

// The plan must stay as it is from now on, since XLA's threads may be reading it.
void qpx_add(Plan *plan) {
  plan->next = __atomic_load_n(&plans, __ATOMIC_ACQUIRE);
  while (!__atomic_compare_exchange_n(&plans, &plan->next, plan, 0, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)) {}
}

static XLA_FFI_Error *failure(const XLA_FFI_Api *api, const char *format, int number) {
  char message[120];
  snprintf(message, sizeof message, format, number);
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, 0, message,
                                     XLA_FFI_Error_Code_INTERNAL};
  return api->XLA_FFI_Error_Create(&error);
}

// The operands are the parameters and the inputs. The results are the outputs and the workspace.
static int launch(const Launch *each, const XLA_FFI_CallFrame *frame, void *stream) {
  XLA_FFI_Buffer **operands = (void *)frame->args.args, **results = (void *)frame->rets.rets;
  void *job[frame->args.size + frame->rets.size + each->number_bytes / 8 + 1], **end = job;
  *end++ = results[frame->rets.size - 1]->data;
  for (int64_t k = 0; k < frame->args.size; k++) *end++ = operands[k]->data;
  for (int64_t k = 0; k < frame->rets.size - 1; k++) *end++ = results[k]->data;
  memcpy(end, each->numbers, each->number_bytes);
  return qpx_driver.launch(each->function, each->blocks, 1, 1, each->threads, 1, 1,
                           each->shared_bytes, stream, (void *[]){job}, 0);
}

XLA_FFI_Error *qpx_launch(XLA_FFI_CallFrame *frame) {
  __auto_type extension = frame->extension_start;  // its type's name differs between releases
  if (extension && extension->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)extension)->metadata;
    metadata->api_version.major_version = XLA_FFI_API_MAJOR;
    metadata->api_version.minor_version = XLA_FFI_API_MINOR;
    metadata->traits = XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE;  // XLA may capture it
    return 0;
  }
  XLA_FFI_DeviceOrdinal_Get_Args device = {XLA_FFI_DeviceOrdinal_Get_Args_STRUCT_SIZE, 0, frame->ctx};
  XLA_FFI_Stream_Get_Args stream = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, 0, frame->ctx};
  XLA_FFI_Error *error;
  if ((error = frame->api->XLA_FFI_DeviceOrdinal_Get(&device))) return error;
  if ((error = frame->api->XLA_FFI_Stream_Get(&stream))) return error;

  int64_t key = *(int64_t *)((XLA_FFI_Scalar *)frame->attrs.attrs[0])->value;
  const Plan *plan = __atomic_load_n(&plans, __ATOMIC_ACQUIRE);
  while (plan && (plan->key != key || plan->device != device.device_ordinal)) plan = plan->next;
  if (!plan)
    return failure(frame->api, "qpx: this process has not loaded the kernel on device %d", device.device_ordinal);

  int status = qpx_driver.push(plan->context);
  if (!status) {
    for (int k = 0; k < plan->count && !status; k++) status = launch(plan->launches + k, frame, stream.stream);
    qpx_driver.pop(&(void *){0});
  }
  return status ? failure(frame->api, "qpx: a launch failed with CUDA's error %d", status) : 0;
}
