/* The library as ONNX Runtime sees it: one custom operator for each part of the network.
 * This file is compiled for the oldest CPU of its kind, so that it can refuse one without a crash.
 */
#include "ort_api.h"
#include "parts.h"

#include "network.h"
#include "steps.c"

static const struct OrtApi *api;
#define ORT(name) ((type_of_##name)((void *const *)api)[place_of_##name])
#define TRY(call)                                                                                  \
    do {                                                                                           \
        Status status = (call);                                                                    \
        if (status) return status;                                                                 \
    } while (0)
#define REFUSE(message) ORT(CreateStatus)(NA_FAIL, "na-compile: " message)
#define OTHER_FILE                                                                                 \
    "this library was not built for this model; use the library that was exported with it, or "    \
    "export both again"
#define EDITED                                                                                     \
    "this model's weights were changed after its library was built; make the change in the "       \
    "source, and compile and export it again"

#if defined(__APPLE__)
#define DATA_SECTION ".const_data\n"
#elif defined(_WIN32)
#define DATA_SECTION ".section .rdata,\"dr\"\n"
#else
#define DATA_SECTION ".section .rodata\n"
#endif
__asm__(DATA_SECTION "na_weights:\n.incbin \"weights.bin\"\n.text\n");
extern const char weights[] __asm__("na_weights") __attribute__((visibility("hidden")));

#ifdef __x86_64__
#include <cpuid.h>
#define HAS(word, bits) (((word) & (bits)) == (bits))

/* Which of x86-64, x86-64-v2, v3 and v4 the CPU has, with the system's support for its registers. */
static int cpu_level(void) {
    unsigned a, b, c = 0, d, more = 0, extended = 0, saved = 0;
    __get_cpuid(0x80000001, &a, &b, &extended, &d);
    __get_cpuid_count(7, 0, &a, &more, &c, &d);
    __get_cpuid(1, &a, &b, &c, &d);
    if (!HAS(c, bit_SSE3 | bit_SSSE3 | bit_SSE4_1 | bit_SSE4_2 | bit_POPCNT)) return 1;
    if (c & bit_OSXSAVE) __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!HAS(saved, 0x6) || !HAS(c, bit_AVX | bit_FMA | bit_F16C | bit_MOVBE) ||
        !HAS(more, bit_AVX2 | bit_BMI | bit_BMI2) || !HAS(extended, bit_LZCNT))
        return 2;
    unsigned wide = bit_AVX512F | bit_AVX512BW | bit_AVX512CD | bit_AVX512DQ | bit_AVX512VL;
    return HAS(saved, 0xe6) && HAS(more, wide) ? 4 : 3;
}
#else
static int cpu_level(void) { return 1; }
#endif

/* A part that a library offers to the sessions of one SessionOptions. Those take an operator only
 * once, so the first library's offer is the operator, and later ones hang on its list. They find it
 * through an entry of the options, whose name changes if this layout does. */
#define OFFERS ".offers.1"
typedef struct Offer {
    CustomOp op;
    struct Offer *next;
    int64_t network;
    Status (*create)(const struct Offer *, const struct OrtKernelInfo *, void **);
    Status (*compute)(void *, struct OrtKernelContext *);
    void (*destroy)(void *);
    const Part *part;
} Offer;

static Status described(const struct OrtValue *value, size_t *count, unsigned *type) {
    struct OrtTensorTypeAndShapeInfo *info;
    TRY(ORT(GetTensorTypeAndShape)(value, &info));
    Status failed = ORT(GetTensorShapeElementCount)(info, count);
    failed = failed ? failed : ORT(GetTensorElementType)(info, type);
    ORT(ReleaseTensorTypeAndShapeInfo)(info);
    return failed;
}

static Status check_constant(struct OrtValue *value, const Constant *wanted) {
    size_t count;
    unsigned type;
    unsigned char *data;
    uint64_t sum = 0, mixed = 0;
    TRY(described(value, &count, &type));
    if ((int64_t)count != wanted->count || type != wanted->type) return REFUSE(EDITED);
    TRY(ORT(GetTensorMutableData)(value, (void **)&data));
    for (int64_t i = 0; i < wanted->bytes; i++) mixed += MIXER, sum += data[i] * (mixed ^ mixed >> 29);
    return sum == wanted->checksum ? NULL : REFUSE(EDITED);
}

/* Writes `text`, and then `number` in decimal. */
static char *joined(char *to, const char *text, uint64_t number) {
    size_t end = strlen(strcpy(to, text)) + 1;
    for (uint64_t rest = number; rest > 9; rest /= 10) end++;
    for (to[end] = 0; end > strlen(text); number /= 10) to[--end] = '0' + number % 10;
    return to;
}

/* The library runs its own copy of the weights, so the model's must still be the same. */
static Status check_constants(const Part *part, const struct OrtKernelInfo *info) {
    struct OrtAllocator *allocator;
    TRY(ORT(GetAllocatorWithDefaultOptions)(&allocator));
    for (int64_t i = 0; part->constants[i].count >= 0; i++) {
        char name[64];
        struct OrtValue *value;
        TRY(ORT(KernelInfoGetAttribute_tensor)(info, joined(name, CONSTANT, i), allocator, &value));
        Status differs = check_constant(value, &part->constants[i]);
        ORT(ReleaseValue)(value);
        TRY(differs);
    }
    return NULL;
}

static Status create(const Offer *offer, const struct OrtKernelInfo *info, void **kernel) {
    const Part *part = offer->part;
    TRY(check_constants(part, info));
    Instance *instance = calloc(1, sizeof(Instance));
    if (!instance || !(instance->weights = allocate(part->weight_bytes, &instance->block))) {
        free(instance);
        return REFUSE("out of memory for the weights");
    }
    memcpy(instance->weights, weights + part->first_weight, part->weight_bytes);
    instance->offer = offer, instance->part = part;
    *kernel = instance;
    return NULL;
}

static void destroy(void *kernel) {
    Instance *instance = kernel;
    for (Space *space; (space = exchange(instance, NULL)); free(space)) free(space->block);
    free(instance->block);
    free(instance);
}

static Status input(Context context, size_t index, int64_t wanted, void **data) {
    const struct OrtValue *value;
    size_t count;
    unsigned type;
    TRY(ORT(KernelContext_GetInput)(context, index, &value));
    TRY(described(value, &count, &type));
    if ((int64_t)count != wanted)
        return REFUSE("an input has another size than the library was built for; export again");
    return ORT(GetTensorMutableData)((struct OrtValue *)value, data);
}

static void in_pairs(Job *job, void (*function)(void *, size_t), void *argument) {
    if (ORT(KernelContext_ParallelFor)(job->context, function, 2, 0, argument)) job->done = -1;
}

static int has_nan(const float *x, int64_t count) {
    int found = 0;
    for (int64_t i = 0; i < count; i += 16) /* A port holds whole vectors. */
        for (int k = 0; k < 16; k++) found |= x[i + k] != x[i + k];
    return found;
}

/* The first input is [T, batch], and the others are the ports. */
static Status compute(void *kernel, struct OrtKernelContext *context) {
    const Part *part = ((Instance *)kernel)->part;
    float *data[part->inputs + part->outputs];
    size_t inputs, outputs;
    int64_t *sizes;
    TRY(ORT(KernelContext_GetInputCount)(context, &inputs));
    TRY(ORT(KernelContext_GetOutputCount)(context, &outputs));
    if ((int64_t)inputs != part->inputs + 1 || (int64_t)outputs != part->outputs)
        return REFUSE(OTHER_FILE);
    TRY(input(context, 0, 2, (void **)&sizes));
    if (sizes[0] < 1) return REFUSE("timesteps must be at least 1");
    Job job = {kernel, data, .steps = sizes[0], .samples = sizes[1], .context = context};
    for (int64_t p = 0; p < part->inputs + part->outputs; p++) {
        const Port *port = &part->ports[p];
        int64_t rows = job.samples * (port->kind == SAMPLE ? 1 : job.steps);
        int64_t shape[] = {rows, port->height, port->width, port->channels};
        struct OrtValue *value;
        if (p < part->inputs) {
            TRY(input(context, p + 1, rows * floats_of(port), (void **)&data[p]));
            if (REFUSES_NAN && has_nan(data[p], rows * floats_of(port)))
                return REFUSE("a sample holds NaN, or makes one before the first neurons; remove it");
        } else {
            TRY(ORT(KernelContext_GetOutput)(context, p - part->inputs, shape, 4, &value));
            TRY(ORT(GetTensorMutableData)(value, (void **)&data[p]));
        }
    }
    /* The API does not tell how many threads there are, so a batch is cut into at least four. */
    job.group = MIN(ROWS / MIN(job.steps, STEPS), job.samples < 4 ? 1 : job.samples / 4);
    if (job.samples == 1) {
        job.in_pairs = in_pairs;
        work(&job, 0);
    } else if (job.samples) {
        size_t groups = (job.samples + job.group - 1) / job.group;
        TRY(ORT(KernelContext_ParallelFor)(context, work, groups, 0, &job));
    }
    return job.done == job.samples ? NULL : REFUSE("out of memory; use fewer threads");
}

static Status create_any(Op op, const struct OrtApi *unused, const struct OrtKernelInfo *info,
                         void **kernel) {
    int64_t network;
    TRY(ORT(KernelInfoGetAttribute_int64)(info, "network", &network));
    for (const Offer *offer = (const Offer *)op; offer; offer = offer->next)
        if (offer->network == network) return offer->create(offer, info, kernel);
    return REFUSE(OTHER_FILE);
}

static Status compute_any(void *kernel, struct OrtKernelContext *context) {
    return (*(const Offer **)kernel)->compute(kernel, context);
}

static void destroy_any(void *kernel) {
    if (kernel) (*(const Offer **)kernel)->destroy(kernel);
}

static const char *name(Op op) { return OPERATOR; }
static const char *provider(Op op) { return "CPUExecutionProvider"; }
static unsigned input_type(Op op, size_t i) { return i ? NA_FLOAT : NA_INT64; }
static unsigned output_type(Op op, size_t i) { return NA_FLOAT; }
static unsigned input_kind(Op op, size_t i) { return i ? NA_VARIADIC : NA_REQUIRED; }
static unsigned output_kind(Op op, size_t i) { return NA_VARIADIC; }
static size_t input_count(Op op) { return 2; }
static size_t output_count(Op op) { return 1; }
static int in_plain_memory(Op op, size_t i) { return 0; }
static int one(Op op) { return 1; }

static const CustomOp operator = {
    NA_API_VERSION,
    .GetName = name,
    .GetExecutionProviderType = provider,
    .GetInputType = input_type,
    .GetInputTypeCount = input_count,
    .GetOutputType = output_type,
    .GetOutputTypeCount = output_count,
    .KernelDestroy = destroy_any,
    .GetInputCharacteristic = input_kind,
    .GetOutputCharacteristic = output_kind,
    .GetInputMemoryType = in_plain_memory,
    .GetVariadicInputMinArity = one,
    .GetVariadicInputHomogeneity = one,
    .GetVariadicOutputMinArity = one,
    .GetVariadicOutputHomogeneity = one,
    .CreateKernelV2 = create_any,
    .KernelComputeV2 = compute_any,
    .GetStartVersion = one,
    .GetEndVersion = one,
};

/* Sessions outlive their options, so neither the offer nor the domain is ever released. */
static Status offer_part(struct OrtSessionOptions *options, const Part *part) {
    char key[64], address[32];
    size_t size = sizeof address;
    int offered;
    Offer *offer = malloc(sizeof(Offer));
    if (!offer) return REFUSE("out of memory");
    *offer = (Offer){operator, NULL, NETWORK, create, compute, destroy, part};
    strcat(strcpy(key, part->domain), OFFERS);
    TRY(ORT(HasSessionConfigEntry)(options, key, &offered));
    if (offered) {
        TRY(ORT(GetSessionConfigEntry)(options, key, address, &size));
        uintptr_t first = 0;
        for (const char *digit = address; *digit; digit++) first = 10 * first + (*digit - '0');
        offer->next = ((Offer *)first)->next, ((Offer *)first)->next = offer;
        return NULL;
    }
    struct OrtCustomOpDomain *domain;
    TRY(ORT(CreateCustomOpDomain)(part->domain, &domain));
    TRY(ORT(CustomOpDomain_Add)(domain, (Op)offer));
    TRY(ORT(AddCustomOpDomain)(options, domain));
    return ORT(AddSessionConfigEntry)(options, key, joined(address, "", (uintptr_t)offer));
}

#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
Status RegisterCustomOps(struct OrtSessionOptions *options, const ApiBase *base) {
    if (!(api = base->GetApi(NA_API_VERSION))) {
        api = base->GetApi(1);
        return REFUSE("this library needs ONNX Runtime 1.17 or later");
    }
    if (cpu_level() < LEVEL)
        return REFUSE("this CPU lacks instructions of " LEVEL_NAME ", which the library was built "
                      "for; export it again on this machine, or with --cpu x86-64");
    for (const Part *part = parts; part < parts + PART_COUNT; part++) TRY(offer_part(options, part));
    return NULL;
}
