"""The custom-op library, and the plain file beside it, against the compiled file."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import onnxruntime as ort
import pytest
from blocks import C, max_pooled, stack
from conftest import ROOT, need
from nets import Net, assert_agree, relu, run_bare, small_model

import na_compiler as na
from na_compiler.exports.library.targets import Target


def opened(model, library=None, threads=2):
    options = ort.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, threads
    if library:
        options.register_custom_ops_library(str(library))
        options.optimized_model_filepath = f"{library}.onnx"
    return ort.InferenceSession(model, options)


@pytest.fixture
def exported(tmp_path):
    """Exports, and holds both ways to run the export against the compiled file."""

    def check(snn, *batches, share=0.8, **options):
        fast, library = tmp_path / "fast.onnx", tmp_path / "snn.so"
        built = na.export_library(snn, fast, library, **options)
        onnx.checker.check_model(fast, full_check=True)
        for session in (opened(fast), opened(fast, library)):
            for feeds in batches:
                assert_agree(session.run(None, feeds), run_bare(snn, feeds), share)
        kinds = [node.op_type for node in onnx.load(f"{library}.onnx").graph.node]
        assert "Steps" in kinds and ("Loop" in kinds) == bool(built["dense"])
        return built

    return check


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"form": "unrolled", "reset": "zero"},
        {"correction": "offset"},
        {"weight_bits": 8},
        {"weight_bits": 8, "integer_input": (-4, 3.96875)},
        {"weight_bits": 8, "coding": "phase"},
        {"weight_bits": 4, "coding": "phase", "integer_input": (-4, 4)},
        {"weight_bits": 4, "correction": "negative"},
    ],
    ids=str,
)
def test_every_neuron_gives_what_the_compiled_file_gives(exported, options):
    net, y = stack(["residual", "tiling pool"])
    snn, integer = na.compile(net.model(y), 5, **options), "weight_bits" in options
    built = exported(snn, net.feeds(1), net.feeds(37), share=1 if integer else 0.8)
    assert built["dense"] == []


@pytest.mark.parametrize("options", [{"correction": "offset"}, {"weight_bits": 8}], ids=str)
def test_channels_last_tensors_cross_into_and_out_of_the_kernels(exported, options):
    net = Net((5, 6, 3))
    x = net.op(
        "Transpose", net.conv(net.op("Transpose", "x", perm=[0, 3, 1, 2]), 3, C), perm=[0, 2, 3, 1]
    )
    x = net.quant(net.op("MatMul", net.quant(x), net.random(C, 20, scale=0.5)))
    y = net.op("Einsum", x, net.random(20, 7, scale=0.5), equation="nhwc,cd->nhwd")
    y = net.quant(net.conv(net.op("Transpose", y, perm=[0, 3, 1, 2]), 7, C))
    snn = na.compile(
        net.model(net.head(y, C), net.op("MatMul", x, net.random(20, 2))), 3, **options
    )
    assert [node.split()[-1] for node in exported(snn, net.feeds(9))["dense"]] == ["(Einsum)"]


@pytest.mark.parametrize("options", [{}, {"weight_bits": 8, "correction": "negative"}], ids=str)
def test_a_part_without_a_kernel_stays_in_onnx_runtime_at_any_t(exported, options):
    net = Net()
    a = net.quant(net.conv("x", 3, C))
    b = net.quant(net.op("ConvTranspose", a, net.random(C, C, 1, 1, scale=0.4), name="up"))
    wide = net.op("MaxPool", b, kernel_shape=[7, 7], pads=[3] * 4, name="pool")
    c = net.quant(net.op("Add", net.conv(a, C, C), net.conv(wide, C, C)))
    snn = na.compile(net.model(net.head(c, C), b), "input", maxpool="max", **options)
    dense = exported(snn, *(net.feeds(9) | {"timesteps": np.array(t)} for t in (1, 3, 35)))["dense"]
    assert any("ConvTranspose" in node for node in dense) and not any("(Conv)" in n for n in dense)


@pytest.mark.parametrize("threads", [1, 2])
def test_single_samples_give_the_same_whether_or_not_their_steps_are_split(threads, tmp_path):
    net = Net((3, 32, 32))
    x = net.op("MaxPool", net.conv("x", 3, 96), kernel_shape=[2, 2], strides=[2, 2])
    y = net.head(net.quant(net.conv(net.quant(net.norm(x, 96)), 96, 96)), 96)
    snn, feeds = na.compile(net.model(y), 3, weight_bits=4, integer_input=(-4, 4)), net.feeds(1)
    na.export_library(snn, tmp_path / "fast.onnx", tmp_path / "snn.so")
    session = opened(tmp_path / "fast.onnx", tmp_path / "snn.so", threads)
    for _ in range(6):
        assert_agree(session.run(None, feeds), run_bare(snn, feeds), 1)


def test_phase_coding_is_refused_where_it_has_no_kernels(tmp_path):
    net = Net()
    x = net.op("ConvTranspose", net.quant(net.conv("x", 3, C)), net.random(C, C, 1, 1, scale=0.4))
    y = net.head(net.quant(x), C)
    paths = tmp_path / "fast.onnx", tmp_path / "snn.so"
    with pytest.raises(na.ModelError, match="compile with --weight-bits 8"):
        na.export_library(na.compile(net.model(y), coding="phase"), *paths)
    with pytest.raises(na.ModelError, match=r"\(ConvTranspose\) has none"):
        na.export_library(na.compile(net.model(y), coding="phase", weight_bits=8), *paths)


@pytest.mark.parametrize("options", [{"coding": "phase"}, {"integer_input": (-4, 4)}], ids=str)
def test_a_nan_that_the_kernels_would_hide_is_refused(options, tmp_path):
    net, y = stack(["conv"])
    snn, feeds = na.compile(net.model(y), weight_bits=8, **options), net.feeds(3)
    na.export_library(snn, tmp_path / "fast.onnx", tmp_path / "snn.so")
    feeds["x"][2, 1, 3, 3] = np.nan
    with pytest.raises(Exception, match="holds NaN"):
        opened(tmp_path / "fast.onnx", tmp_path / "snn.so").run(None, feeds)
    with pytest.raises(na.Error, match="NaN"):
        na.Simulator(snn, "event").run(feeds)


def test_a_readout_window_and_a_max_pool(exported, monkeypatch):
    monkeypatch.setattr("na_compiler.passes.fitting.fit_window.WindowFit.choose", lambda self: 3)
    net, y = max_pooled("MaxPool")
    exported(na.compile(net.model(y), 18, maxpool="max"), net.feeds())
    snn = na.compile(small_model(relu), 8, calibrate=net.feeds())
    assert "leaves out" in str(na.inspect(snn)["changes"])
    exported(snn, net.feeds())


def test_a_sequence_and_a_fixed_batch(exported):
    frames = (np.random.default_rng(0).random((6, 19, 3, 8, 8)) < 0.3).astype(np.float32)
    exported(na.compile(small_model(), sequence=True), {"x": frames}, {"x": frames[:, :2].copy()})
    exported(na.compile(small_model(batch=2), 4), Net().feeds(2))


def test_free_sizes_must_be_given(exported, tmp_path):
    net, y = stack(["conv"])
    feeds, net.inputs["x"] = net.feeds(), ("batch", 3, "height", "width")
    snn = na.compile(net.model(y), 4)
    with pytest.raises(na.ModelError, match="--input-shape"):
        exported(snn)
    exported(snn, feeds, input_shape={"x": [1, 3, 8, 8]})


def test_any_batch_from_several_threads_gives_the_same(tmp_path):
    net = Net((3, 32, 32))
    x = net.quant(net.conv(net.quant(net.conv("x", 3, 32)), 32, 32))
    snn, x = na.compile(net.model(net.head(x, 32)), 6, weight_bits=8), net.feeds(24)["x"]
    na.export_library(snn, fast := tmp_path / "fast.onnx", library := tmp_path / "snn.so")
    (wanted,), sizes = run_bare(snn, {"x": x}), [0, 1, 1, 2, 3, 24, 1, 17] * 4
    for threads in (1, 3):
        session = opened(fast, library, threads)
        with ThreadPoolExecutor(4) as pool:
            results = pool.map(lambda n, s=session: s.run(None, {"x": x[:n]})[0], sizes)
        for size, got in zip(sizes, results, strict=True):
            np.testing.assert_allclose(got, wanted[:size], atol=1e-5)


def test_the_library_refuses_another_file_and_no_steps(tmp_path):
    for seed in (0, 1):
        snn = na.compile(small_model(seed=seed), "input")
        na.export_library(snn, tmp_path / f"{seed}.onnx", tmp_path / f"{seed}.so")
    with pytest.raises(Exception, match="not built for this model"):
        opened(tmp_path / "0.onnx", tmp_path / "1.so")
    with pytest.raises(Exception, match="at least 1"):
        opened(tmp_path / "0.onnx", tmp_path / "0.so").run(
            None, Net().feeds() | {"timesteps": np.array(0)}
        )


def test_the_command_line_and_its_refusals(cli, refuses, monkeypatch):
    onnx.save(na.compile(small_model(), form="step"), "snn.onnx")
    export = ("export", "snn.onnx", "-o")
    result = cli(*export, "fast.onnx", "--library", "snn.so")
    assert "keeps no state" in result.stderr and "snn.so for " in result.stdout
    np.save("x.npy", Net().feeds()["x"])
    refuses("run", "fast.onnx", "x.npy", "-o", "out", saying="exported from")
    for flags in (
        "--target wasm32-wasi",
        "--cpu pentium9",
        "--target aarch64-linux-gnu --cpu znver3",
    ):
        cli(*export, "out", "--library", "other.so", *flags.split(), status=2)
    cli(*export, "other.onnx", status=2)
    onnx.save(na.compile(small_model(), coding="graded"), "graded.onnx")
    refuses("export", "graded.onnx", "-o", "out", "--library", "other.so", saying="graded spikes")
    onnx.save(na.compile(small_model()), "snn.onnx")
    monkeypatch.setenv("CC", "false")
    refuses(*export, "out", "--library", "other.so", saying="could not link")
    monkeypatch.setattr("shutil.which", lambda name: None)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    refuses(*export, "out", "--library", "other.so", saying="na-compile[library]")


@pytest.mark.parametrize(
    ("cpu", "level"), [("x86-64", 1), ("ivybridge", 2), ("znver3", 3), ("sapphirerapids", 4)]
)
def test_a_cpu_s_name_gives_the_instructions_that_it_has(cpu, level):
    assert Target.of("x86_64-linux-gnu", cpu).level == level


def test_macos_is_built(tmp_path):
    library = tmp_path / "snn.dylib"
    na.export_library(
        na.compile(small_model()), tmp_path / "f", library, target="arm64-apple-darwin"
    )
    assert library.read_bytes().startswith(b"\xcf\xfa\xed\xfe")
    assert b"_RegisterCustomOps" in library.read_bytes()


def test_windows_is_compiled(tmp_path, monkeypatch):
    """It is not linked, since Zig takes minutes to build its C library for Windows."""

    def compile_alone(linker, folder, files):
        subprocess.run([*linker, "-c", files[0], "-o", "own.obj"], cwd=folder, check=True)
        assert {(folder / name).read_bytes()[:2] for name in ("own.obj", *files[1:])} == {b"d\x86"}
        return folder / "own.obj"

    monkeypatch.setattr("na_compiler.exports.library.targets.link", compile_alone)
    library = tmp_path / "snn.dll"
    na.export_library(
        na.compile(small_model()), tmp_path / "f", library, target="x86_64-pc-windows-msvc"
    )
    assert b"RegisterCustomOps" in library.read_bytes()


DECLARATIONS = """
#include <onnxruntime_c_api.h>
#include "ort_api.h"
#define SAME(a, b) _Static_assert(a == b, #a);
#define TYPED(member, type) \\
    _Static_assert(__builtin_types_compatible_p(typeof(member), type), #member);
#define FUNCTION(place, name, ...) \\
    SAME(offsetof(OrtApi, name), 8 * place) TYPED(((OrtApi *)0)->name, type_of_##name)
#define MEMBER(name, result, ...) \\
    SAME(offsetof(OrtCustomOp, name), offsetof(CustomOp, name)) \\
    TYPED(((OrtCustomOp *)0)->name, result (*)(__VA_ARGS__))
NA_FUNCTIONS(FUNCTION)
NA_MEMBERS(MEMBER)
SAME(offsetof(OrtApiBase, GetApi), offsetof(ApiBase, GetApi))
SAME(+NA_FAIL, +ORT_FAIL) SAME(+NA_REQUIRED, +INPUT_OUTPUT_REQUIRED) SAME(0, OrtMemTypeDefault)
SAME(+NA_VARIADIC, +INPUT_OUTPUT_VARIADIC) SAME(+NA_FLOAT, +ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT)
SAME(+NA_INT64, +ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64)
"""


def test_our_declarations_are_those_of_the_real_header(tmp_path):
    headers = need(os.environ.get("ONNXRUNTIME_HEADERS"), "ONNXRUNTIME_HEADERS; see .ci/run")
    Path(source := tmp_path / "check.c").write_text(DECLARATIONS)
    folders = (f"-I{folder}" for folder in (headers, ROOT / "na_compiler/exports/library"))
    subprocess.run(["cc", "-fsyntax-only", *folders, source], check=True)


def test_two_libraries_serve_their_own_models_from_one_set_of_options(tmp_path):
    net, y = stack(["transposed"])  # Its library has a second part.
    networks = [na.compile(model, 4, weight_bits=8) for model in (small_model(), net.model(y))] * 2
    options = ort.SessionOptions()
    for i, snn in enumerate(networks[:2]):
        na.export_library(snn, tmp_path / f"{i}.onnx", tmp_path / f"{i}.so")
        options.register_custom_ops_library(str(tmp_path / f"{i}.so"))
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    for i, snn in enumerate(networks):
        session = ort.InferenceSession(tmp_path / f"{i % 2}.onnx", options)
        assert_agree(session.run(None, net.feeds()), run_bare(snn, net.feeds()), 1)
        assert "Steps" in {
            node.op_type for node in onnx.load(tmp_path / "optimised.onnx").graph.node
        }


def test_any_edited_constant_is_refused_and_the_plain_run_uses_the_edit(tmp_path):
    snn, feeds = na.compile(small_model(), 4), Net().feeds()
    na.export_library(snn, fast := tmp_path / "fast.onnx", library := tmp_path / "snn.so")
    (steps,) = (node for node in onnx.load(fast).graph.node if node.op_type == "Steps")
    places = [i for i, attribute in enumerate(steps.attribute) if attribute.t.raw_data]
    assert len(places) > 2
    for i in places:
        edited = onnx.load(fast)
        tensor = next(n for n in edited.graph.node if n.op_type == "Steps").attribute[i].t
        array = onnx.numpy_helper.to_array(tensor)
        swapped = np.flip(array) if np.ptp(array) else array + 0.25
        tensor.CopyFrom(onnx.numpy_helper.from_array(np.array(swapped)))
        assert not np.array_equal(run_bare(edited, feeds), run_bare(snn, feeds))
        with pytest.raises(Exception, match="weights were changed"):
            opened(edited.SerializeToString(), library)


@pytest.mark.parametrize("shape", [(), (1,), (1, 4)])
def test_an_input_without_a_batch_axis(shape, exported):
    net = Net((6,))
    net.inputs = {"temperature": shape} | net.inputs
    y = net.dense(net.quant(net.dense(net.quant(net.dense("x", 6, 8)), 8, 8)), 8, 4)
    feeds = {"temperature": np.full(shape, 2, "f"), "x": net.random(5, 6)}
    exported(na.compile(net.model(net.op("Div", y, "temperature")), 4), feeds)


def test_an_input_without_a_batch_axis_that_feeds_neurons_is_refused_by_name(exported):
    net = Net((6,))
    net.inputs["offset"] = (1, 8)
    x = net.op("Add", net.dense(net.quant(net.dense("x", 6, 8)), 8, 8), "offset")
    with pytest.raises(na.ModelError, match="'offset' has no batch axis"):
        exported(na.compile(net.model(net.dense(net.quant(x), 8, 4)), 4))


def test_a_nan_pixel_silences_the_same_integer_neurons_as_in_the_file(exported):
    feeds = Net().feeds()
    feeds["x"][:, 1, 3, 3] = np.nan
    exported(na.compile(small_model(), 4, weight_bits=8), feeds, share=1)


def test_a_zipmap_is_kept(tmp_path):
    net, helper = Net((6,)), onnx.helper
    scores = net.op("Softmax", net.dense(net.quant(net.dense("x", 6, 8)), 8, 2))
    model = net.model(scores)
    node = helper.make_node(
        "ZipMap", [scores], ["p"], domain="ai.onnx.ml", classlabels_int64s=[0, 1]
    )
    row = helper.make_map_type_proto(7, helper.make_tensor_type_proto(1, []))
    model.graph.node.append(node)
    model.graph.output.append(helper.make_value_info("p", helper.make_sequence_type_proto(row)))
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    na.export_library(snn := na.compile(model, 4), fast := tmp_path / "f.onnx", tmp_path / "f.so")
    got = opened(fast, tmp_path / "f.so").run(["p"], net.feeds())[0]
    assert_agree([np.array([list(row.values()) for row in got])], run_bare(snn, net.feeds())[:1])


def test_a_compiler_that_adds_exe_to_a_bare_name(tmp_path, monkeypatch):
    compiler = tmp_path / "mingw"
    compiler.write_text(
        '#!/bin/sh\ncase "$*" in *"-o "*.*" operator.c"*) exec cc "$@" ;; esac\ntouch library.exe\n'
    )
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    na.export_library(na.compile(small_model()), tmp_path / "f.onnx", tmp_path / "snn.dll")
    assert b"RegisterCustomOps" in (tmp_path / "snn.dll").read_bytes()


@pytest.mark.parametrize(
    "command",
    [
        "export snn.onnx -o x.cpp",
        "export snn.onnx -o x.TFLITE",
        "export snn.onnx -o x.nir --library x.so",
        "export snn.onnx -o x.onnx --library x.h",
        "snn.onnx -o x.nir",
        "run snn.onnx data.npz -o x.json",
        "report snn.onnx data.npz -o x.pdf",
        "train snn.onnx data.npz -o x.pt",
    ],
)
def test_an_ending_of_another_format_is_refused(command, cli, tmp_path):
    onnx.save(na.compile(small_model()), "snn.onnx")
    assert "end the name with" in cli(*command.split(), status=2).stderr
    assert not list(tmp_path.glob("x.*"))
