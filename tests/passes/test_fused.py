"""Fused attention, in the forms that its schemas allow, settles on ONNX Runtime's own answer."""

import numpy as np
import pytest
from nets import Net, run_bare, session
from onnx import TensorProto

import na_compiler as na

LENGTH, WIDTH = 5, 8
MICROSOFT = {"domain": "com.microsoft", "num_heads": 2}


def integer(net, name):
    return net.op("Cast", name, to=TensorProto.INT32)


def packed(net, *more, width=3 * WIDTH, **attrs):
    weights = net.random(WIDTH, width, scale=0.4), net.random(width, scale=0.2)
    return net.op("Attention", "x", *weights, *more, **MICROSOFT, **attrs)


def apart(net, *more, **attrs):
    projected = (net.op("MatMul", "x", net.random(WIDTH, WIDTH, scale=0.4)) for _ in "qkv")
    return net.op("MultiHeadAttention", *projected, *more, **MICROSOFT, **attrs)


FORMS = {
    "lengths": lambda n: packed(
        n, integer(n, n.op("ReduceSum", "mask", np.array([1]), keepdims=0))
    ),
    "mask": lambda n: packed(n, integer(n, "mask"), mask_filter_value=-50.0, scale=0.2),
    "causal": lambda n: packed(n, unidirectional=1),
    "sizes": lambda n: packed(n, width=16, qkv_hidden_sizes=[4, 4, WIDTH]),
    "bias": lambda n: packed(n, "", "", n.random(1, 2, LENGTH, LENGTH)),
    "apart": apart,
    "apart, masked": lambda n: apart(n, n.random(3 * WIDTH), integer(n, "mask")),
    "apart, causal": lambda n: apart(n, unidirectional=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_attention_is_opened_and_keeps_its_function(form):
    net = Net((LENGTH, WIDTH))
    net.inputs["mask"] = ("batch", LENGTH)
    model = net.model(net.op("MatMul", FORMS[form](net), net.random(WIDTH, 3)))
    feeds = net.feeds(64)
    feeds["mask"] = np.float32(np.arange(LENGTH) < 2 + np.arange(64)[:, None] % 4)
    snn = na.compile(model, 8, coding="graded", tolerance=0.02, calibrate=feeds)
    (wanted,) = session(model, optimise=False).run(None, feeds)
    assert na.inspect(snn)["spiking_share"] > 0.9
    for (got,) in (run_bare(snn, feeds), na.Simulator(snn, "event").run(feeds)):
        assert np.linalg.norm(got - wanted) < 0.05 * np.linalg.norm(wanted - wanted.mean(0))


def test_the_compile_notices_an_engine_that_rebuilds_a_product_wrongly(monkeypatch):
    class Careless(na.Simulator):
        def run(self, *given):
            return [y[:, ::-1] if self.engine == "ort" else y for y in super().run(*given)]

    monkeypatch.setattr("na_compiler.compiler.fidelity.Simulator", Careless)
    net = Net((LENGTH, WIDTH))
    model = net.model(net.op("MatMul", packed(net, unidirectional=1), net.random(WIDTH, 3)))
    with pytest.warns(na.ConversionWarning, match="our engines give another"):
        na.compile(model, 8, coding="graded", calibrate=net.feeds(64))
