/* Run a spiking network through ONNX Runtime's C API.
 *
 *     cc client.c -I$ORT/include -L$ORT/lib -lonnxruntime -o client
 *     ./client snn.onnx sample.bin             one call
 *     ./client fast.onnx sample.bin ./snn.so   one call, with the library
 *     ./client step.onnx sample.bin 8          the step form, for 8 steps
 *
 * The model has one input and one output. sample.bin holds one sample as raw float32.
 */
#include <onnxruntime_c_api.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const OrtApi *ort;

static void check(OrtStatus *status) {
    if (!status) return;
    fprintf(stderr, "%s\n", ort->GetErrorMessage(status));
    exit(1);
}

/* Zeros for an input, with 1 for each free dimension. That is also how all state starts. */
static OrtValue *zeros(OrtSession *session, size_t index, OrtAllocator *allocator) {
    OrtTypeInfo *type;
    const OrtTensorTypeAndShapeInfo *info;
    ONNXTensorElementDataType kind;
    OrtValue *value;
    int64_t shape[16];
    size_t rank, count = 1;
    void *data;
    check(ort->SessionGetInputTypeInfo(session, index, &type));
    check(ort->CastTypeInfoToTensorInfo(type, &info));
    check(ort->GetTensorElementType(info, &kind));
    check(ort->GetDimensionsCount(info, &rank));
    check(ort->GetDimensions(info, shape, rank));
    ort->ReleaseTypeInfo(type);
    for (size_t i = 0; i < rank; i++) count *= shape[i] = shape[i] > 0 ? shape[i] : 1;
    check(ort->CreateTensorAsOrtValue(allocator, shape, rank, kind, &value));
    check(ort->GetTensorMutableData(value, &data));
    memset(data, 0, count * (kind == ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64 ? 8 : 4));
    return value;
}

static float *floats(OrtValue *value, size_t *count) {
    OrtTensorTypeAndShapeInfo *info;
    void *data;
    check(ort->GetTensorTypeAndShape(value, &info));
    check(ort->GetTensorShapeElementCount(info, count));
    ort->ReleaseTensorTypeAndShapeInfo(info);
    check(ort->GetTensorMutableData(value, &data));
    return data;
}

int main(int argc, char **argv) {
    if (argc < 3) return fputs("usage: client MODEL SAMPLE [LIBRARY | STEPS]\n", stderr), 2;
    int steps = argc > 3 ? atoi(argv[3]) : 0;
    OrtEnv *env;
    OrtSessionOptions *options;
    OrtSession *session;
    OrtAllocator *allocator;
    size_t ports, count;
    ort = OrtGetApiBase()->GetApi(17);
    check(ort->CreateEnv(ORT_LOGGING_LEVEL_FATAL, "client", &env));
    check(ort->CreateSessionOptions(&options));
    if (argc > 3 && !steps) check(ort->RegisterCustomOpsLibrary_V2(options, argv[3]));
    check(ort->CreateSession(env, argv[1], options, &session));
    check(ort->GetAllocatorWithDefaultOptions(&allocator));

    /* The step form has its state after the model's own ports, in the same order on both sides. */
    check(ort->SessionGetInputCount(session, &ports));
    char *input_names[ports], *output_names[ports];
    OrtValue *inputs[ports], *outputs[ports];
    for (size_t i = 0; i < ports; i++) {
        check(ort->SessionGetInputName(session, i, allocator, &input_names[i]));
        check(ort->SessionGetOutputName(session, i, allocator, &output_names[i]));
        inputs[i] = zeros(session, i, allocator);
    }
    float *sample = floats(inputs[0], &count);
    FILE *file = fopen(argv[2], "rb");
    if (!file || fread(sample, 4, count, file) != count)
        return fprintf(stderr, "%s does not hold %zu floats\n", argv[2], count), 1;
    fclose(file);

    do {
        memset(outputs, 0, sizeof outputs);
        check(ort->Run(session, NULL, (const char **)input_names, (const OrtValue **)inputs, ports,
                       (const char **)output_names, ports, outputs));
        float *scores = floats(outputs[0], &count);
        for (size_t i = 0; i < count; i++) printf("%.9g%c", scores[i], i + 1 < count ? ' ' : '\n');
        ort->ReleaseValue(outputs[0]);
        for (size_t i = 1; i < ports; i++) {
            ort->ReleaseValue(inputs[i]);
            inputs[i] = outputs[i];
        }
    } while (--steps > 0);
    ort->ReleaseSession(session);
    ort->ReleaseSessionOptions(options);
    ort->ReleaseEnv(env);
    return 0;
}
