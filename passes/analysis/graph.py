"""The state that every pass works on, and the few edits that passes make to its graph.

Every node and tensor has a unique name, and `graph.nodes` is in data-flow order between passes.
A constant's array is never written to: an edit makes a new constant, so shared weights stay right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.data import Data, Dataset
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Names, Op, Port
from na_compiler.graphs.positions import longest_sequence
from na_compiler.operators import work
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.spiking.codings import Coding
from na_compiler.spiking.network import InputCodes
from na_compiler.spiking.neurons.ties import TIE_RULES
from na_compiler.spiking.options import Options

NEURONS = "<neurons>"
"""The op of a node that marks a layer of neurons, until the network is split by time."""
FINE_LEVELS = 63
"""A quantizer with this many levels or more comes from integer inference, not low-bit training."""
_HELD_OUT, _HELD_TO_CHOOSE = (8, 128), (2, 512)
"""One sample in so many is held out, up to so many: to measure, and also to choose a setting."""
_MOST_SEARCHED = 2000
"""The most samples that a search for T uses."""


class FreeSize(int):
    """A dimension that may vary, such as the batch. Its value is a size that is known to work."""


@dataclass
class Activation:
    """A quantizer or ReLU that becomes a layer of neurons: gain * quantize(x)."""

    name: str
    entry: str
    exit: str
    """The names of its input and output in the source."""
    levels: int = 0
    """The number of levels above 0, p. It is 0 until a float activation is calibrated."""
    step: np.ndarray = field(default_factory=lambda: np.ones((), np.float32))
    gain: np.ndarray = field(default_factory=lambda: np.ones((), np.float32))
    ceiling: np.ndarray = field(default_factory=lambda: np.full((), np.inf, np.float32))
    """The value at which the source's activation saturates."""
    shift: np.ndarray = field(default_factory=lambda: np.zeros((), np.float32))
    base: np.ndarray = field(default_factory=lambda: np.zeros((), np.float32))
    """The source computes quantize(x - shift) + base. Nodes around the neurons apply these two."""
    tie: float = TIE_RULES["up"]
    calibrated: bool = False
    """True if its levels are ours, and not those of a quantizer in the source."""
    start: np.ndarray = field(default_factory=lambda: np.full((), 0.5, np.float32))
    """The membrane before the first step, in thresholds."""
    folded: bool = False
    """True if its input and output are in thresholds yet."""
    integer_threshold: np.ndarray | None = None
    membrane_bits: int | None = None
    """The threshold and the membrane's width, in an integer network."""
    top: int = 1
    """The largest value that it sends in an integer network."""
    burst: int = 1
    """How many spikes stand for its whole range."""
    pool: Op | None = None
    """A max-pool that followed it in the source, and now comes before it."""

    @property
    def threshold(self) -> np.ndarray:
        return self.step * np.float32(self.levels)

    @property
    def unit(self) -> np.ndarray:
        """The charge that one spike takes."""
        return self.threshold / np.float32(self.burst)

    def quantize(self, x: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(x / self.step, 0, self.levels)) * (self.step * self.gain)

    def expected(self, x: np.ndarray) -> np.ndarray:
        """The mean output under training noise, which the firing rate approaches as T grows."""
        return np.clip(x, 0, self.ceiling) * self.gain


@dataclass
class Snapshot:
    """The graph as it stood at one moment."""

    ops: list[Op]
    constants: Arrays
    outputs: list[str]


@dataclass(frozen=True)
class Request:
    """The user's options and data. A pass may decide only what the user left open."""

    options: Options = field(default_factory=Options)
    calibration: Data | None = None
    tuning: Data | None = None
    input_range: tuple[float, float] | Data | None = None
    """For `--integer-input`: the lowest and the highest value, or the data to measure them on."""
    trained_range: list[Any] | None = None
    """The lowest and the highest values of the input that training saw, if it recorded them."""
    is_frugal: bool = False
    """True if each bit of a phase code costs time, so that calibration should try with fewer."""
    takes_float: bool = False
    """True if activations without a quantizer become neurons too."""
    for_training: bool = False
    swaps: bool = False
    """True if activations that are only like a ReLU become neurons, to be trained as such."""
    progress: bool = False
    threads: int | None = None
    chose_maxpool: bool = True
    """True if the user gave --maxpool. If not, the max-pools keep the model's answers."""
    chose_coding: bool = True
    """True if the user gave --coding. If not, fine quantizers get phase coding."""
    chose_steps: bool = True
    """True if the user gave T. If not, it is one that suits the quantizers."""
    takes_frames: bool = False
    """True if T is the number of frames that the data's samples have."""
    searches_steps: bool = False
    """True if T is chosen by measuring on the data."""
    chose_sizes: bool = True
    """True if the user gave --spike-sizes. If not, spikes get as many sizes as the quantizers need.
    """
    fineness: float = 1
    """Multiplies the usual tolerance of graded spikes."""
    deadline: float = math.inf
    """When fitting must be done, on the clock of `time.monotonic`."""
    verbose: bool = False
    dump: Path | None = None
    """The folder for the graph after each pass."""
    opened: dict[int, Dataset] = field(default_factory=dict)

    @property
    def data(self) -> Data | None:
        return self.calibration if self.tuning is None else self.tuning


@dataclass
class Reference:
    """The graph that the self-check compares with, and the deliberate changes made since."""

    graph: Snapshot
    swapped: dict[str, Op] = field(default_factory=dict)
    """The max-pools that became average pools, by node name."""


@dataclass
class Compilation:
    """A model as a graph that has no timesteps yet. states.py has the states that follow."""

    source: ModelFile
    request: Request
    graph: gs.Graph
    opset: int
    inputs: list[Port]
    outputs: list[Port]
    names: Names

    origins: dict[str, str] = field(default_factory=dict)
    """For each tensor that was loaded, its name in the user's file."""
    modules: dict[str, str] = field(default_factory=dict)
    """By node, the path of the module that it came from."""
    decided: dict[str, str] = field(default_factory=dict)
    """Each If that was replaced by one of its branches, and its condition."""
    unrounded: set[str] = field(default_factory=set)
    """The nodes of the user's file whose dynamic rounding is left out."""
    saturating: set[str] = field(default_factory=set)
    """The nodes of signed quantizers whose clipping is an activation."""
    on_grid: dict[str, bool] = field(default_factory=dict)
    """For each layer whose source weights fit `--weight-bits`, True if it keeps their codes."""
    input_codes: list[InputCodes] = field(default_factory=list)
    batch: int | None = None
    """The batch size that the graph needs, if it needs one."""
    after_mean: set[str] = field(default_factory=set)
    """Linear nodes that must run in the tail all the same."""
    outliers: set[int] = field(default_factory=set)
    """The positions in DATA of the samples that were left out for a glitch."""
    swapped_pools: bool = False
    kept_pools: bool = False
    spiking_share: float = 0
    reference: Reference = field(default_factory=lambda: Reference(Snapshot([], {}, [])))
    changes: list[str] = field(default_factory=list)
    """The changes to the model, as sentences for the summary."""
    chosen: str = ""
    """What the compiler chose of the coding and T, and why."""
    unchecked: str = ""
    """Why the source file itself could not be run, if it could not."""
    skipped: int = 0
    """The number of first steps that the readout nearly ignores."""

    @property
    def options(self) -> Options:
        return self.request.options

    @property
    def coding(self) -> Coding:
        return self.options.neuron.coding

    def choose(self, **options: Any) -> None:
        """Set options that the user left open."""
        self.request = replace(self.request, options=replace(self.options, **options))

    def samples(self, data: Data) -> Dataset:
        """The calibration or tuning data. It is opened once, since an iterator is then used up."""
        if id(data) not in self.request.opened:
            opened = data.open(self.inputs, training=True, longest=self.longest_text)
            if self.request.progress:
                opened.say_taken()
            opened = opened.evenly(_MOST_SEARCHED) if self.request.searches_steps else opened
            self.request.opened[id(data)] = opened.still()
        return self.request.opened[id(data)]

    def fitted(self, data: Data) -> Dataset:
        samples = self.samples(data)
        return samples.subset(np.delete(np.arange(len(samples)), self._held(len(samples))))

    def held_out(self, data: Data) -> Dataset:
        """The samples that the compiler never fits, on which it measures its result."""
        samples = self.samples(data)
        return samples.subset(self._held(len(samples)))

    def _held(self, total: int) -> np.ndarray:
        share, most = _HELD_TO_CHOOSE if self.request.searches_steps else _HELD_OUT
        count = min(max(total // share, total > 1), most)
        return (2 * np.arange(count) + 1) * total // max(2 * count, 1)

    def longest_text(self) -> int | None:
        graph = self.snapshot()
        return longest_sequence(graph.ops, graph.constants)

    def constant(self, values: Any, name: str, dtype: Any = np.float32) -> gs.Constant:
        return gs.Constant(self.names(name), np.asarray(values, dtype))

    def add(
        self, op: str, inputs: Sequence[gs.Tensor], like: gs.Tensor, name: str, **attrs: Any
    ) -> gs.Variable:
        """Add a node, and return its output, which has the type and shape of `like`."""
        name = self.names(name)
        output = gs.Variable(self.names(f"{name}:0"), like.dtype, like.shape)
        self.graph.nodes.append(gs.Node(op, name, attrs, list(inputs), [output]))
        return output

    def replace(self, old: gs.Tensor, new: gs.Tensor) -> None:
        """Make everything that reads `old` read `new`, apart from the node that makes `new`."""
        for node in list(old.outputs):
            if node is not producer(new):
                for i, tensor in enumerate(node.inputs):
                    if tensor is old:
                        node.inputs[i] = new
        self.graph.outputs = [new if t is old else t for t in self.graph.outputs]

    def only_reader(self, tensor: gs.Tensor) -> gs.Node | None:
        if len(tensor.outputs) != 1 or self.is_output(tensor):
            return None
        return tensor.outputs[0]

    def is_output(self, tensor: gs.Tensor) -> bool:
        return any(tensor is output for output in self.graph.outputs)

    def neurons(self) -> list[gs.Node]:
        return [node for node in self.graph.nodes if node.op == NEURONS]

    def tidy(self) -> None:
        """Drop the nodes that no output needs, and restore data-flow order.

        graphsurgeon's own `toposort` recurses, and so fails on very deep graphs.
        """
        live: set[int] = set()
        stack = [producer(tensor) for tensor in self.graph.outputs]
        while stack:
            node = stack.pop()
            if node is not None and id(node) not in live:
                live.add(id(node))
                stack.extend(map(producer, node.inputs))
        ordered, placed = [], set()
        for root in self.graph.nodes:
            if id(root) not in live:
                root.inputs.clear()
                continue
            stack = [root]
            while stack:
                top: Any = stack[-1]
                waiting = [p for p in map(producer, top.inputs) if p and id(p) not in placed]
                if waiting:
                    stack.extend(reversed(waiting))
                elif id(stack.pop()) not in placed:
                    placed.add(id(top))
                    ordered.append(top)
        self.graph.nodes = ordered

    def snapshot(self) -> Snapshot:
        tensors = [t for node in self.graph.nodes for t in node.inputs] + list(self.graph.outputs)
        constants = {t.name: t.values for t in tensors if isinstance(t, gs.Constant)}
        outputs = [tensor.name for tensor in self.graph.outputs]
        return Snapshot([to_op(node) for node in self.graph.nodes], constants, outputs)


def to_op(node: gs.Node) -> Op:
    attrs = {k: v.values if isinstance(v, gs.Constant) else v for k, v in node.attrs.items()}
    inputs, outputs = [t.name for t in node.inputs], [t.name for t in node.outputs]
    return Op(node.op, inputs, outputs, attrs, node.name, node.domain or "")


def describe(node: gs.Node) -> str:
    return f"'{node.name}' ({node.op})"


def listed(nodes: Sequence[gs.Node], most: int = 3) -> str:
    """A few nodes by name, and how many more there are."""
    rest = f" and {len(nodes) - most} more" if len(nodes) > most else ""
    return ", ".join(map(describe, nodes[:most])) + rest


def producer(tensor: gs.Tensor) -> gs.Node | None:
    return tensor.inputs[0] if tensor.inputs else None


def kind(node: gs.Node) -> Kind:
    return Kind.OTHER if node.domain else operator(node.op).kind


def variables(node: gs.Node) -> list[gs.Variable]:
    return [t for t in node.inputs if t.name and not isinstance(t, gs.Constant)]


def value(node: gs.Node, index: int) -> np.ndarray | None:
    """The node's input at `index`, if that is a constant."""
    tensor = node.inputs[index] if index < len(node.inputs) else None
    return tensor.values if isinstance(tensor, gs.Constant) else None


def downstream(nodes: Iterable[gs.Node], is_seed: Callable[[gs.Node], bool]) -> set[str]:
    """The tensors whose values depend on a node for which `is_seed` holds."""
    reached: set[str] = set()
    for node in nodes:
        reads = kind(node) is not Kind.SHAPE and any(t.name in reached for t in node.inputs)
        if reads or is_seed(node):
            reached.update(t.name for t in node.outputs if t.name)
    return reached


def upstream(nodes: Sequence[gs.Node], is_seed: Callable[[gs.Node], bool]) -> set[str]:
    """The tensors that a node for which `is_seed` holds depends on."""
    reached: set[str] = set()
    for node in reversed(nodes):
        if is_seed(node) or any(t.name in reached for t in node.outputs):
            reached.update(t.name for t in node.inputs if t.name)
    return reached


def is_neurons(node: gs.Node) -> bool:
    return bool(node.op == NEURONS)


def has_weights(node: gs.Node) -> bool:
    return kind(node) is Kind.WEIGHTS


def example_shape(tensor: gs.Tensor) -> tuple[int, ...]:
    return tuple(int(size) for size in tensor.shape)


def example_shapes(node: gs.Node) -> dict[str, tuple[int, ...]]:
    """The example shapes of the node's inputs and outputs, where they are known."""
    tensors = [t for t in (*node.inputs, *node.outputs) if t.name and t.shape is not None]
    return {tensor.name: example_shape(tensor) for tensor in tensors}


def multiply_accumulates(node: gs.Node) -> float:
    """The node's multiply-accumulates at the example sizes, or 0 if a shape is not known."""
    op, shapes = to_op(node), example_shapes(node)
    known = all(name in shapes for name in (*op.inputs[:2], *op.outputs[:1]) if name)
    return work.multiply_accumulates(op, shapes) if known and op.inputs else 0
