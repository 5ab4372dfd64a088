"""Small ONNX models, and an oracle that simulates them without any part of the package."""

import numpy as np
import onnx
import onnxruntime as ort
from onnx import TensorProto, helper, numpy_helper

_FLIP = 0.15
"""How far a flipped spike may move an output, as a share of the outputs' range."""


class Net:
    """Builds a model. Arrays and numbers among a node's inputs become initializers."""

    def __init__(self, shape=(3, 8, 8), seed=0, batch="batch", opset=18):
        self.rng, self.opset = np.random.default_rng(seed), opset
        self.inputs = {"x": (batch, *shape)}
        self.nodes, self.weights, self.quantizers = [], [], []

    def const(self, value):
        array = np.asarray(value)
        if array.dtype == np.float64:
            array = array.astype(np.float32)
        self.weights.append(numpy_helper.from_array(array, f"c{len(self.weights)}"))
        return self.weights[-1].name

    def op(self, kind, *inputs, name=None, outputs=1, **attrs):
        names = [x if isinstance(x, str) else self.const(x) for x in inputs]
        made = [f"t{len(self.nodes)}_{i}" for i in range(outputs)]
        self.nodes.append(
            helper.make_node(kind, names, made, name or f"{kind}{len(self.nodes)}", **attrs)
        )
        return made[0] if outputs == 1 else made

    def random(self, *shape, scale=1.0):
        return (self.rng.standard_normal(shape) * scale).astype(np.float32)

    def conv(self, x, inputs, outputs, kernel=(3, 3), group=1, **attrs):
        if "auto_pad" not in attrs:
            attrs.setdefault("pads", [k // 2 for k in kernel] * 2)
        fan = inputs // group * np.prod(kernel)
        weight = self.random(outputs, inputs // group, *kernel, scale=1.3 / fan**0.5)
        return self.op(
            "Conv", x, weight, self.random(outputs, scale=0.2) + 0.3, group=group, **attrs
        )

    def dense(self, x, inputs, outputs):
        weight = self.random(outputs, inputs, scale=1.3 / inputs**0.5)
        return self.op("Gemm", x, weight, self.random(outputs, scale=0.2) + 0.2, transB=1)

    def norm(self, x, channels):
        signs = self.rng.choice([1, 1, -1], channels)
        scale, variance = self.rng.uniform(0.6, 1.4, (2, channels))
        return self.op(
            "BatchNormalization",
            x,
            scale * signs,
            self.random(channels, scale=0.3) + 0.3,
            self.random(channels, scale=0.2),
            variance,
        )

    def quant(self, x, step=None, levels=3, spell=None, name=None):
        step = np.float32(self.rng.uniform(0.3, 0.6) if step is None else step)
        first = len(self.nodes)
        y = (spell or plain)(self, x, step, levels)
        if name:
            self.nodes[-1].name = name
        self.quantizers.append((x, y, step * levels, levels, range(first, len(self.nodes))))
        return y

    def head(self, x, channels, classes=4):
        return self.dense(self.op("Flatten", self.op("GlobalAveragePool", x)), channels, classes)

    def model(self, *outputs):
        graph = helper.make_graph(
            self.nodes,
            "net",
            [
                helper.make_tensor_value_info(n, TensorProto.FLOAT, s)
                for n, s in self.inputs.items()
            ],
            [onnx.ValueInfoProto(name=name) for name in outputs],
            self.weights,
        )
        domains = {node.domain for node in self.nodes} - {""}
        opsets = [
            helper.make_opsetid("", self.opset),
            *(helper.make_opsetid(d, 1) for d in domains),
        ]
        model = onnx.shape_inference.infer_shapes(
            helper.make_model(graph, opset_imports=opsets, ir_version=10), data_prop=True
        )
        for output in model.graph.output:
            output.type.tensor_type.elem_type = (
                output.type.tensor_type.elem_type or TensorProto.FLOAT
            )
        del model.graph.value_info[:]
        return model

    def feeds(self, count=16):
        rng = np.random.default_rng(1)
        return {
            n: rng.standard_normal((count, *s[1:])).astype(np.float32)
            for n, s in self.inputs.items()
        }

    def oracle(self, outputs, feeds, steps, neuron=None, read=None):
        """Simulates the source itself: each quantizer is cut out, and neurons take its place."""
        cut = {i for *_, nodes in self.quantizers for i in nodes}
        ends = [y for _, y, *_ in self.quantizers]
        graph = helper.make_graph(
            [node for i, node in enumerate(self.nodes) if i not in cut],
            "linear",
            [
                helper.make_tensor_value_info(n, TensorProto.FLOAT, None)
                for n in (*self.inputs, *ends)
            ],
            [],
            self.weights,
        )
        values = [dict(feeds) for _ in range(steps)]
        for x, y, threshold, levels, _ in self.quantizers:
            currents = np.array(self._each_step(graph, [x], values), np.float64)[:, 0]
            for known, spikes in zip(
                values, (neuron or if_neurons)(currents / threshold, levels), strict=True
            ):
                known[y] = (spikes * threshold).astype(np.float32)
        return [
            np.mean(ys, 0)
            for ys in zip(*self._each_step(graph, outputs, values[:read]), strict=True)
        ]

    def _each_step(self, graph, wanted, values):
        part, missing, nodes = (
            onnx.GraphProto(name="part", initializer=graph.initializer),
            set(wanted),
            [],
        )
        for node in reversed(graph.node):
            if missing & set(node.output):
                nodes.insert(0, node)
                missing |= set(node.input)
        part.node.extend(nodes)
        part.input.extend(info for info in graph.input if info.name in missing)
        part.output.extend(
            helper.make_tensor_value_info(n, TensorProto.FLOAT, None) for n in wanted
        )
        model = helper.make_model(
            part, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=10
        )
        run = session(model, optimise=False).run
        return [run(None, {info.name: known[info.name] for info in part.input}) for known in values]


def plain(net, x, step, levels):
    clipped = net.op("Clip", net.op("Div", x, step), 0.0, float(levels))
    return net.op("Mul", net.op("Round", clipped), step)


def if_neurons(currents, levels):
    membrane, spikes = 0.5, []
    for current in currents:
        membrane = membrane + current
        spikes.append(membrane >= 1)
        membrane = membrane - spikes[-1]
    return spikes


def session(model, optimise=True):
    options = ort.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    if not optimise:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    return ort.InferenceSession(model.SerializeToString(), options)


def run_bare(model, feeds, steps=None):
    """Runs a compiled model with ONNX Runtime alone. The step form needs `steps`."""
    opened = session(model)
    if steps is None:
        return opened.run(None, feeds)
    state = {
        port.name: np.zeros(
            [d if isinstance(d, int) else 1 for d in port.shape],
            np.int64 if "int64" in port.type else np.float32,
        )
        for port in opened.get_inputs()
        if port.name not in feeds
    }
    for _ in range(steps):
        outputs = opened.run(None, feeds | state)
        state = dict(zip(state, outputs[-len(state) :], strict=True))
    return outputs[: -len(state)]


def assert_agree(got, wanted, share=0.85):
    """Float32 can flip a spike at a tie, so a few samples may differ, but only by a little."""
    for a, b in zip(got, wanted, strict=True):
        assert a.shape == b.shape
        gaps = (np.abs(a - b) - 2e-7 * np.abs(b)).reshape(len(a), -1).max(1)
        assert (gaps < 1e-4).mean() >= share, gaps
        assert gaps.max() < 1e-4 + _FLIP * np.ptp(b[np.abs(b) < 1e3]), gaps
        assert np.ptp(b) > 0, "the model is silent, so the comparison shows nothing"


def small_cnn(activation=None, **kwargs):
    """Two convolutions with a skip connection. Returns the builder and its output."""
    net = Net(**kwargs)
    act = (lambda x: activation(net, x)) if activation else net.quant
    a = act(net.conv("x", 3, 8))
    b = act(net.op("Add", net.conv(a, 8, 8), a))
    return net, net.dense(
        net.op("Flatten", net.op("AveragePool", b, kernel_shape=[4, 4], strides=[4, 4])), 32, 4
    )


def small_model(activation=None, **kwargs):
    net, y = small_cnn(activation, **kwargs)
    return net.model(y)


def relu(net, x):
    return net.op("Relu", x)


def bright_channel(count, seed=0):
    """Images whose class is the channel that is brighter, which survives crops and flips."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 3, count)
    images = rng.standard_normal((count, 3, 8, 8)) + np.eye(3)[labels][..., None, None]
    return {"x": images.astype("f"), "y": labels}


def errors_by_steps(result):
    """From a result of `evaluate`, the error over the spread of the worst output."""
    return {t: max(x["error"] for x in found.values()) for t, found in result["outputs"].items()}
