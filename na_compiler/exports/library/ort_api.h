/* The few entries of ONNX Runtime's C API that the library uses. Its wheels have no headers.
 * tests/exports/test_library.py holds every declaration here against the real header.
 */
#include <stddef.h>
#include <stdint.h>

#define NA_API_VERSION 17
enum { NA_FAIL = 1, NA_FLOAT = 1, NA_INT64 = 7, NA_REQUIRED = 0, NA_VARIADIC = 2 };

struct OrtAllocator;
struct OrtApi;
struct OrtCustomOp;
struct OrtCustomOpDomain;
struct OrtKernelContext;
struct OrtKernelInfo;
struct OrtSessionOptions;
struct OrtTensorTypeAndShapeInfo;
struct OrtValue;
typedef struct OrtStatus *Status;
typedef const struct OrtKernelContext *Context;

/* The API is a table of functions. Each entry: place, name, result, arguments. */
#define NA_FUNCTIONS(X)                                                                            \
    X(0, CreateStatus, Status, unsigned, const char *)                                             \
    X(26, CreateCustomOpDomain, Status, const char *, struct OrtCustomOpDomain **)                 \
    X(27, CustomOpDomain_Add, Status, struct OrtCustomOpDomain *, const struct OrtCustomOp *)      \
    X(28, AddCustomOpDomain, Status, struct OrtSessionOptions *, struct OrtCustomOpDomain *)       \
    X(51, GetTensorMutableData, Status, struct OrtValue *, void **)                                \
    X(60, GetTensorElementType, Status, const struct OrtTensorTypeAndShapeInfo *, unsigned *)      \
    X(64, GetTensorShapeElementCount, Status, const struct OrtTensorTypeAndShapeInfo *, size_t *)  \
    X(65, GetTensorTypeAndShape, Status, const struct OrtValue *,                                  \
      struct OrtTensorTypeAndShapeInfo **)                                                         \
    X(78, GetAllocatorWithDefaultOptions, Status, struct OrtAllocator **)                          \
    X(86, KernelInfoGetAttribute_int64, Status, const struct OrtKernelInfo *, const char *,        \
      int64_t *)                                                                                   \
    X(88, KernelContext_GetInputCount, Status, Context, size_t *)                                  \
    X(89, KernelContext_GetOutputCount, Status, Context, size_t *)                                 \
    X(90, KernelContext_GetInput, Status, Context, size_t, const struct OrtValue **)               \
    X(91, KernelContext_GetOutput, Status, struct OrtKernelContext *, size_t, const int64_t *,     \
      size_t, struct OrtValue **)                                                                  \
    X(96, ReleaseValue, void, struct OrtValue *)                                                   \
    X(99, ReleaseTensorTypeAndShapeInfo, void, struct OrtTensorTypeAndShapeInfo *)                 \
    X(130, AddSessionConfigEntry, Status, struct OrtSessionOptions *, const char *, const char *)  \
    X(236, KernelInfoGetAttribute_tensor, Status, const struct OrtKernelInfo *, const char *,      \
      struct OrtAllocator *, struct OrtValue **)                                                   \
    X(237, HasSessionConfigEntry, Status, const struct OrtSessionOptions *, const char *, int *)   \
    X(238, GetSessionConfigEntry, Status, const struct OrtSessionOptions *, const char *, char *,  \
      size_t *)                                                                                    \
    X(274, KernelContext_ParallelFor, Status, Context, void (*)(void *, size_t), size_t, size_t,   \
      void *)

#define NA_DECLARE(place, name, result, ...)                                                       \
    enum { place_of_##name = place };                                                              \
    typedef result (*type_of_##name)(__VA_ARGS__);
NA_FUNCTIONS(NA_DECLARE)

typedef struct {
    const struct OrtApi *(*GetApi)(uint32_t);
} ApiBase;

/* An operator is a version and a table of functions too, with these members in this order. */
typedef const struct OrtCustomOp *Op;
#define NA_MEMBERS(X)                                                                              \
    X(CreateKernel, void *, Op, const struct OrtApi *, const struct OrtKernelInfo *)               \
    X(GetName, const char *, Op)                                                                   \
    X(GetExecutionProviderType, const char *, Op)                                                  \
    X(GetInputType, unsigned, Op, size_t)                                                          \
    X(GetInputTypeCount, size_t, Op)                                                               \
    X(GetOutputType, unsigned, Op, size_t)                                                         \
    X(GetOutputTypeCount, size_t, Op)                                                              \
    X(KernelCompute, void, void *, struct OrtKernelContext *)                                      \
    X(KernelDestroy, void, void *)                                                                 \
    X(GetInputCharacteristic, unsigned, Op, size_t)                                                \
    X(GetOutputCharacteristic, unsigned, Op, size_t)                                               \
    X(GetInputMemoryType, int, Op, size_t)                                                         \
    X(GetVariadicInputMinArity, int, Op)                                                           \
    X(GetVariadicInputHomogeneity, int, Op)                                                        \
    X(GetVariadicOutputMinArity, int, Op)                                                          \
    X(GetVariadicOutputHomogeneity, int, Op)                                                       \
    X(CreateKernelV2, Status, Op, const struct OrtApi *, const struct OrtKernelInfo *, void **)    \
    X(KernelComputeV2, Status, void *, struct OrtKernelContext *)                                  \
    X(InferOutputShapeFn, Status, Op, struct OrtShapeInferContext *)                               \
    X(GetStartVersion, int, Op)                                                                    \
    X(GetEndVersion, int, Op)

struct OrtShapeInferContext;
#define NA_MEMBER(name, result, ...) result (*name)(__VA_ARGS__);
typedef struct {
    uint32_t version;
    NA_MEMBERS(NA_MEMBER)
} CustomOp;
