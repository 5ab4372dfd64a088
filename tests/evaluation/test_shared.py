"""The conformance cases and the real models in ../shared."""

import json

import numpy as np
import onnx
import pytest
from conftest import SHARED, needs_shared
from nets import assert_agree, run_bare

import na_compiler as na

pytestmark = needs_shared
CASES = sorted(path.name for path in SHARED.glob("cases/*"))
TEST, TRAIN = (SHARED / f"data/cifar10-{part}.npz" for part in ("test", "train"))
STEPS = (1, 2, 4, 16)


def load_case(name):
    folder = SHARED / "cases" / name
    case = json.loads((folder / "case.json").read_text())
    options = {
        key[2:]: value for key, value in zip(case["flags"][::2], case["flags"][1::2], strict=True)
    }
    expected = np.load(folder / "expected.npz")
    wanted = {
        t: [expected[key] for key in sorted(expected) if key.endswith(f"_T{t}")] for t in STEPS
    }
    return folder / "model.onnx", options, dict(np.load(folder / "inputs.npz")), wanted, case


@pytest.mark.parametrize("form", ["loop", "unrolled", "step"])
@pytest.mark.parametrize("name", CASES)
def test_case_gives_its_outputs_in_bare_onnxruntime_and_every_engine(name, form):
    source, options, feeds, wanted, case = load_case(name)
    for steps in STEPS:
        snn = na.compile(source, steps, form=form, **options)
        onnx.checker.check_model(snn, full_check=True)
        assert_agree(run_bare(snn, feeds, steps if form == "step" else None), wanted[steps], 0.9)
    assert len(na.inspect(snn)["spiking_layers"]) == case["spiking_layers"]
    for engine in ("numpy", "ort", "event"):
        for steps, result in na.Simulator(snn, engine).simulate(feeds, STEPS).items():
            assert_agree(result.outputs, wanted[steps], 0.9)


def test_resnet20_has_its_reference_accuracy_at_one_and_two_steps():
    snn = na.compile(SHARED / "models/resnet20-qat-noisy.onnx")
    accuracy = na.evaluate(snn, TEST, (1, 2))["accuracy"]
    assert accuracy == pytest.approx({"1": 0.6812, "2": 0.7435}, abs=0.003)


def test_exact_at_p_steps_is_the_quantized_resnet20():
    source = SHARED / "models/resnet20-qat-plain.onnx"
    feeds = {"image": np.load(TEST)["images"][:64].transpose(0, 3, 1, 2).astype(np.float32)}
    snn = na.compile(source, 2, correction="exact")
    assert_agree(na.Simulator(snn).run(feeds), run_bare(onnx.load(source), feeds))


def test_an_ann_is_evaluated_with_its_noise_silenced():
    model, data = SHARED / "models/resnet20-qat-noisy.onnx", na.Data(TEST, limit=200)
    assert na.evaluate(model, data) == na.evaluate(model, data)
    assert na.evaluate(model, data)["accuracy"]["ann"] > 0.75


@pytest.mark.parametrize("name", ["resnet20-float", "resnet56-float", "resnet8-keras-float"])
def test_float_models_calibrate(name):
    snn = na.compile(SHARED / f"models/{name}.onnx", 16, calibrate=TRAIN, limit=16)
    assert na.evaluate(snn, na.Data(TEST, limit=50))["accuracy"]["16"] > 0.3


def test_the_int8_model_compiles_with_a_warning_and_converges():
    with pytest.warns(na.ConversionWarning, match="p = 255.*--coding phase.*--calibrate"):
        snn = na.compile(SHARED / "models/resnet8-keras-int8.onnx", 255, correction="exact")
    assert len(na.inspect(snn)["spiking_layers"]) == 7
    assert na.evaluate(snn, na.Data(TEST, limit=300, mean=128))["accuracy"]["255"] > 0.8


def test_calibration_gives_the_int8_model_a_small_t():
    snn = na.compile(
        SHARED / "models/resnet8-keras-int8.onnx", 16, calibrate=TRAIN, limit=32, mean=128
    )
    assert na.evaluate(snn, na.Data(TEST, limit=100, mean=128))["accuracy"]["16"] > 0.6


@pytest.mark.parametrize(
    "scaling", [{"divide": 255}, {"divide": 1 / 255}, {"mean": 120, "std": 60}]
)
def test_wrongly_scaled_data_is_noticed(scaling):
    snn = na.compile(SHARED / "models/resnet20-qat-plain.onnx", 1)
    with pytest.warns(na.ConversionWarning, match="scaled wrongly"):
        na.evaluate(snn, na.Data(TEST, limit=16, **scaling))
