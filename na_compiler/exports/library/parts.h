/* How the generated network.h describes a network: parts, each a run of kernels with ports. */
#include <stdint.h>

typedef void Kernel(int64_t table, int64_t frame);
void na_driver(int64_t calls, int64_t count, int64_t frame, int64_t progress, int64_t leader);

/* A kernel's buffer, as an offset into the weights, a thread's scratch or a sample's state. */
enum { WEIGHTS, SCRATCH, STATE };
typedef struct {
    int64_t home, offset, size;
} Buffer;

typedef struct {
    Kernel *kernel;
    int64_t first_buffer;
} Call;

/* An input or output: floats [rows, height, width, channels]. FLOATS and SPIKES have a row for
 * each step of each sample, with the steps outermost, and lie in the scratch. */
enum { SAMPLE, FLOATS, SPIKES };
typedef struct {
    int64_t kind, offset, row_bytes, height, width, channels;
    int64_t bordered_width, top, left, bits; /* Of a map of spikes. */
} Port;

/* A weight tensor that the model must have, or it was edited. A count of -1 ends a list. */
typedef struct {
    int64_t count, bytes, type;
    uint64_t checksum;
} Constant;

typedef struct {
    const char *domain;
    const Constant *constants;
    const Call *calls;
    const Buffer *buffers;
    const Port *ports; /* The inputs, and then the outputs. */
    int64_t call_count, buffer_count, inputs, outputs, scratch_bytes, first_weight, weight_bytes;
} Part;
