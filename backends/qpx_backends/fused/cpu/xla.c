// The handler of XLA's custom calls, which runs all stages of a program. It needs no header of
// XLA's, so one build serves every release: `jax/cpu.py` says where the fields are, and writes the
// plans. call.h and python.c come before this file.
//
// The operands are the caller's inputs, whose batch axes may have length 1, then the parameters,
// and last the key of a plan. The results are the outputs.

typedef struct XlaPlan {
  const struct XlaPlan *next;
  int64_t key, rank, inputs, stages, itemsize;
  int (*shapes)(const int32_t *sizes, int64_t *lengths);
  Stage stage[];  // null until it is loaded; then, for each input, its operand or ABSENT
} XlaPlan;

struct {
  const XlaPlan *plans;
  const char *(*load)(int64_t key, int64_t stage);  // fills in a stage, or says why it cannot
  int64_t major, minor, metadata_type, invalid_argument, out_of_memory, internal, error_bytes;
  // Offsets of fields, in bytes.
  int64_t extension, api, operand_count, operands, result_count, results;  // of a call's frame
  int64_t data, rank, dims;                                                // of a buffer
  int64_t type, metadata, major_at, minor_at, traits;                      // of the metadata
  int64_t create_error, error_size, message, code;
} qpx_xla_state;
#define xla qpx_xla_state
#define FIELD(type, base, offset) (*(type *)((char *)(base) + xla.offset))

static void *xla_error(void *frame, int64_t code, const char *message) {
  int64_t arguments[xla.error_bytes / 8 + 1];
  memset(arguments, 0, sizeof arguments);
  FIELD(size_t, arguments, error_size) = xla.error_bytes;
  FIELD(const char *, arguments, message) = message;
  FIELD(int, arguments, code) = code;
  typedef void *(*Create)(void *);
  return FIELD(Create, FIELD(void *, frame, api), create_error)(arguments);
}

void *qpx_xla(void *frame) {
  void *extension = FIELD(void *, frame, extension);
  if (extension && FIELD(int, extension, type) == xla.metadata_type) {
    void *metadata = FIELD(void *, extension, metadata);
    FIELD(int, metadata, major_at) = xla.major, FIELD(int, metadata, minor_at) = xla.minor;
    FIELD(uint32_t, metadata, traits) = 0;
    return 0;
  }
  void **operands = FIELD(void **, frame, operands), **results = FIELD(void **, frame, results);
  void **last = operands + FIELD(int64_t, frame, operand_count) - 1;
  const int32_t *parameters = FIELD(int32_t *, last[-1], data);
  int64_t key, count = 1, outputs = FIELD(int64_t, frame, result_count);
  memcpy(&key, FIELD(void *, *last, data), sizeof key);
  const XlaPlan *plan = __atomic_load_n(&xla.plans, __ATOMIC_ACQUIRE);
  while (plan && plan->key != key) plan = plan->next;
  if (!plan) return xla_error(frame, xla.invalid_argument, "qpx: this program was lowered by another process");

  const int64_t rank = plan->rank, *source = (const int64_t *)(plan->stage + plan->stages);
  int64_t geometry[1 + rank * (1 + plan->inputs)];
  char *arrays[plan->inputs + outputs];
  memset(geometry, 0, sizeof geometry);
  geometry[0] = rank;
  for (int64_t axis = 0; axis < rank; axis++) count *= geometry[1 + axis] = FIELD(int64_t *, *results, dims)[axis];
  for (int64_t k = 0; k < outputs; k++) arrays[plan->inputs + k] = FIELD(char *, results[k], data);
  for (int64_t k = 0; k < plan->inputs; k++) {
    arrays[k] = (char *)&absent_input;
    if (source[k] == ABSENT) continue;
    const void *buffer = operands[source[k]];
    const int64_t *dims = FIELD(int64_t *, buffer, dims);
    arrays[k] = FIELD(char *, buffer, data);
    for (int64_t axis = FIELD(int64_t, buffer, rank) - 1, stride = plan->itemsize; axis >= 0; stride *= dims[axis--])
      if (axis < rank && dims[axis] != 1) geometry[1 + rank * (1 + k) + axis] = stride;
  }

  Call call = {arrays, geometry, parameters, parameters, now()};
  int outcome = SOME_PENDING;
  for (int64_t k = 0; outcome == SOME_PENDING; k++) {
    if (!__atomic_load_n(&plan->stage[k], __ATOMIC_ACQUIRE)) {
      double asked = now();
      const char *(*load)(int64_t, int64_t) = xla.load, *failure = load ? load(key, k) : "qpx: Python has ended";
      if (failure) return xla_error(frame, xla.internal, failure);
      call.began += now() - asked;  // compiling is not solving
    }
    if (!k && !plan->shapes(parameters, 0)) return xla_error(frame, xla.invalid_argument, "qpx: the method cannot take these sizes");
    outcome = plan->stage[k](&call, 0, count);
  }
  return outcome == FINISHED ? 0 : xla_error(frame, xla.out_of_memory, "qpx: out of memory");
}
