"""na-compile train."""

import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from blocks import BLOCKS, stack
from conftest import ROOT, in_ci, python
from nets import Net, assert_agree, relu, run_bare, small_cnn
from nets import bright_channel as task

import na_compiler as na
from na_compiler.graphs.modelfile import read_model
from na_compiler.recipe import Recipe
from na_compiler.torch import train
from na_compiler.torch.from_onnx.onnx_module import OnnxModule
from na_compiler.torch.from_onnx.operators import LAYERS
from na_compiler.torch.training import checkpoints
from na_compiler.torch.training.trainer import split

TRAIN = ["train", "float.onnx", "data.npz", "--batch-size", 32, "--threads", 1]


def float_model():
    net, y = small_cnn(relu, batch=1)
    return net.model(net.op("Softmax", y))


@pytest.fixture
def files(cli):
    onnx.save(float_model(), "float.onnx")
    np.savez("data.npz", **task(400))


@pytest.mark.parametrize("block", BLOCKS)
def test_the_torch_module_and_its_export_compute_the_source(block):
    net, y = stack([block], batch="batch")
    module, x = OnnxModule(read_model(net.model(y))), torch.from_numpy(net.feeds()["x"])
    floats = module(x).detach()
    module.prepare([x], 4000, "uniform", 1)
    if block != "channels_last":  # Its ceiling per channel gives way to one step.
        torch.testing.assert_close(module(x), floats, atol=5e-3, rtol=0)
    np.testing.assert_allclose(
        run_bare(module.to_onnx(), net.feeds())[0], module(x).detach(), atol=1e-3
    )
    # With its quantizers as clips, the source is what the SNN gives after very many steps.
    limit = na.compile(net.model(y), 60_000, correction="exact")
    np.testing.assert_allclose(run_bare(limit, net.feeds())[0], floats, atol=1e-3)


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--precision", "bf16", "--noise", "gaussian", "--start-levels", 7],
        ["--optimizer", "muon"],
    ],
)
def test_training_learns_and_keeps_the_interface(flags, cli, files):
    result = cli(*TRAIN, "-o", "qat.onnx", "-p", 3, "--epochs", 3, "--distill", 0, *flags)
    assert "epoch 3/3" in result.stderr
    source, qat = onnx.load("float.onnx"), onnx.load("qat.onnx")
    onnx.checker.check_model(qat, full_check=True)
    assert (qat.graph.input, qat.graph.output) == (source.graph.input, source.graph.output)
    assert qat.graph.node[-1].op_type == "Softmax"
    assert [layer["levels"] for layer in na.inspect(qat)["spiking_layers"]] == [3, 3]
    assert na.evaluate(na.compile(qat, 4), task(200, 1))["accuracy"]["4"] > 0.9


def test_the_epochs_on_spikes_train_the_network_that_is_compiled(cli, files):
    flags = ["-p", 7, "--epochs", 1, "--distill", 0, "--validation", 0.5, "--precision", "float32"]
    result = cli(*TRAIN, "-o", "qat.onnx", *flags, "-T", 2, "--spiking-epochs", 2)
    held = split(range(400), Recipe(validation=0.5))[1]
    accuracy = na.evaluate(na.compile("qat.onnx", 2), {k: x[held] for k, x in task(400).items()})
    assert f"top-1 {accuracy['accuracy']['2']:.2%} at T = 2" in result.stderr.split("epoch 3/3")[1]
    assert accuracy["accuracy"]["2"] > 0.9


def test_without_labels_it_learns_from_the_float_model():
    net, y = small_cnn(relu)
    source, unseen = net.model(net.op("Mul", y, 4.0)), {"x": task(200, 1)["x"]}

    def error(lr):
        qat = train(source, task(400)["x"], levels=1, epochs=4, batch_size=32, lr=lr)
        return np.abs(run_bare(qat, unseen)[0] - run_bare(source, unseen)[0]).std()

    assert error(0.02) < 0.8 * error(1e-9)


def test_channels_last_input_and_max_pool():
    net = Net((8, 8, 3))
    x = relu(net, net.conv(net.op("Transpose", "x", perm=[0, 3, 1, 2]), 3, 8))
    source = net.model(net.head(net.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2]), 8))
    qat = train(source, task(64), epochs=1, levels=2)
    assert "MaxPool" not in {node.op_type for node in qat.graph.node}
    assert_agree(
        run_bare(na.compile(qat, 2, correction="exact"), net.feeds()), run_bare(qat, net.feeds())
    )


def test_a_killed_run_resumes_to_the_same_bytes(files):
    command = ["-m", "na_compiler", *TRAIN, "--epochs", 12, "--seed", 3, "--start-levels", 4]
    command += ["-T", 2, "-o"]
    whole, killed = (
        python(*command, name, stderr=subprocess.DEVNULL) for name in ("whole.onnx", "killed.onnx")
    )
    while not Path("killed.onnx.ckpt").exists():
        assert killed.poll() is None
        time.sleep(0.005)
    killed.kill()
    assert killed.wait() != 0 and not Path("killed.onnx").exists()
    resumed = python(*command, "killed.onnx", "--resume", stderr=subprocess.PIPE)
    assert "epoch 1/" not in resumed.communicate()[1]
    assert whole.wait() == resumed.returncode == 0
    assert Path("killed.onnx").read_bytes() == Path("whole.onnx").read_bytes()


@pytest.mark.parametrize("optimizer", ["sgd", "muon"])
def test_epochs_on_spikes_can_be_added_to_a_finished_run(optimizer, cli, refuses, files):
    command = [*TRAIN, "--epochs", 2, "--optimizer", optimizer, "-o"]
    cli(*command, "whole.onnx", "-T", 2)
    cli(*command, "out")
    assert "epoch 2/" not in cli(*command, "out", "-T", 2, "--resume").stderr
    assert Path("out").read_bytes() == Path("whole.onnx").read_bytes()
    refuses(*command, "out", "-T", 3, "--resume", saying="timesteps = 2, not 3")


@pytest.mark.parametrize(
    ("flags", "levels", "noisy"),
    [
        ([], 2, True),
        (["-T", 1], 2, True),
        (["-T", 4], 2, True),
        (["-T", 8], 4, False),
        (["-T", 8, "-p", 2, "--noise", "uniform"], 2, True),
        (["-T", 8, "--start-levels", 3, "--amplitude", 0.5], 3, True),
    ],
)
def test_levels_and_noise_suit_the_timesteps_unless_given(flags, levels, noisy, cli, files):
    cli(*TRAIN, "-o", "qat.onnx", "--epochs", 1, "--limit", 64, *flags)
    layers = na.inspect(na.compile("qat.onnx"))["spiking_layers"]
    assert {layer["levels"] for layer in layers} == {levels}
    run = checkpoints.parse(Path(), Path("qat.onnx.ckpt").read_bytes())[1]
    assert (run["noise"] != "none") == noisy


def test_a_resumed_run_keeps_the_levels_and_noise_that_it_began_with(cli, files):
    command = [*TRAIN, "--epochs", 1, "--limit", 64, "-o"]
    cli(*command, "whole.onnx", "-T", 8, "-p", 2, "--noise", "uniform")
    cli(*command, "out")
    cli(*command, "out", "-T", 8, "--resume")
    assert Path("out").read_bytes() == Path("whole.onnx").read_bytes()


@pytest.mark.parametrize("flags", ["--optimizer sgd", "--optimizer muon", "--minutes 30 -T 2"])
def test_two_processes_train_one_model(flags, files):
    default = "--optimizer" not in flags
    if default:  # Its source must know the task.
        onnx.save(train(float_model(), task(400), epochs=3, distill=0, levels=255), "float.onnx")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    process = python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
        "-m",
        "na_compiler",
        *TRAIN,
        "-o",
        "qat.onnx",
        "--epochs",
        3,
        "--distill",
        0.5 * default,
        *flags.split(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
    )
    out, errors = process.communicate(timeout=240)
    assert (process.returncode, out.count("wrote"), errors.count("epoch 3")) == (0, 1, 1), errors
    assert checkpoints.parse(Path(), Path("qat.onnx.ckpt").read_bytes()).run["plain"] != default
    assert b'processes\\": 2' in Path("qat.onnx.ckpt").read_bytes()
    assert na.evaluate(na.compile("qat.onnx", 4), task(200, 1))["accuracy"]["4"] > 0.9


def test_a_diverged_loss_stops_the_run(refuses, files):
    refuses(*TRAIN, "-o", "out", "--lr", 1e12, saying="diverged")


def test_a_checkpoint_that_does_not_fit_is_refused(cli, refuses, files):
    cli(*TRAIN, "-o", "out", "--epochs", 1)
    refuses(*TRAIN, "-o", "out", "--epochs", 1, "--resume", "-p", 5, saying="levels = 2, not 5")
    saved = Path("out.ckpt").read_bytes()
    Path("out.ckpt").write_bytes(saved.replace(b'format_version\\": 1', b'format_version\\": 2'))
    refuses(*TRAIN, "-o", "out", "--epochs", 1, "--resume", saying="upgrade")
    torch.save({"weights": torch.ones(1)}, "out.ckpt")
    refuses(*TRAIN, "-o", "out", "--epochs", 1, "--resume", saying="not a whole checkpoint")


def test_the_first_released_checkpoint_goes_on_with_epochs_on_spikes(tmp_path):
    released, path = ROOT / "tests/released", tmp_path / "qat.onnx.ckpt"
    path.write_bytes((released / "v1.ckpt").read_bytes())
    before = checkpoints.parse(path, path.read_bytes())
    settings = {"epochs": 2, "distill": 0, "batch_size": 32, "timesteps": 2, "resume": True}
    qat = train(released / "float.onnx", task(400), tmp_path / "qat.onnx", **settings)
    after = checkpoints.parse(path, path.read_bytes())
    assert (after.history[:2], len(after.history)) == (before.history, 3)
    assert after.history[2]["loss"] < before.history[0]["loss"] / 2
    assert na.evaluate(na.compile(qat), task(200, 1))["accuracy"]["2"] > 0.9


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_that_is_absent_is_an_error(refuses, files):
    refuses(*TRAIN, "-o", "out", "--device", "cuda", saying="no CUDA device")


ODD_FRONTS = {
    "channels-last Pad": lambda n: n.op(
        "Transpose",
        n.op(
            "Pad",
            n.op("Transpose", "x", perm=[0, 2, 3, 1]),
            np.array([0, 2, 2, 0, 0, 2, 2, 0]),
            mode="reflect",
        ),
        perm=[0, 3, 1, 2],
    ),
    "roi": lambda n: n.op(
        "Resize",
        "x",
        [0, 0, 0.2, 0.2, 1, 1, 0.7, 0.7],
        [1.0, 1, 2, 2],
        mode="linear",
        coordinate_transformation_mode="tf_crop_and_resize",
    ),
    "aspect ratio": lambda n: n.op(
        "Resize",
        "x",
        "",
        "",
        np.array([4, 10]),
        axes=[2, 3],
        mode="linear",
        keep_aspect_ratio_policy="not_larger",
    ),
    "output_shape": lambda n: n.op(
        "ConvTranspose", "x", n.random(3, 3, 3, 3), strides=[2, 2], output_shape=[18, 18]
    ),
}


@pytest.mark.parametrize("name", ODD_FRONTS)
def test_training_runs_the_function_of_the_source(name):
    net = Net()
    model = net.model(net.head(net.op("Relu", net.conv(ODD_FRONTS[name](net), 3, 4)), 4))
    got = OnnxModule(read_model(model))(torch.tensor(net.feeds()["x"])).detach()
    np.testing.assert_allclose(got, run_bare(model, net.feeds())[0], atol=1e-5)


def test_a_module_that_differs_from_onnx_runtime_is_not_trained(monkeypatch):
    monkeypatch.setitem(LAYERS, "AveragePool", LAYERS["MaxPool"])
    with pytest.raises(na.ModelError, match=r"AveragePool.*otherwise than ONNX Runtime"):
        train(float_model(), task(64), epochs=1)


def test_the_advice_to_swap_activations_works(files, cli, refuses):
    net, y = small_cnn(lambda n, x: n.op("Mul", x, n.op("Sigmoid", x)))
    onnx.save(net.model(y), "float.onnx")
    refuses(*TRAIN, "-o", "out", saying="--swap-activations")
    cli(*TRAIN, "-o", "qat.onnx", "--swap-activations", "--epochs", 4, "--distill", 0)
    assert na.evaluate(na.compile("qat.onnx"), task(200, 1), 8)["accuracy"]["8"] > 0.9


def test_gradients_pass_through_any_elementwise_operator():
    net = Net((4,))
    x = net.op("Softsign", net.dense("x", 4, 6))
    module = OnnxModule(read_model(net.model(net.dense(net.op("Relu", net.dense(x, 6, 6)), 6, 2))))
    x = torch.tensor(net.feeds()["x"], requires_grad=True)
    (ours,) = torch.autograd.grad(module(x).sum(), x)
    first, second, _, last = module.parts.values()
    direct = last(second(torch.nn.functional.softsign(first(x))).relu())
    torch.testing.assert_close(ours, torch.autograd.grad(direct.sum(), x)[0], atol=1e-2, rtol=0)


def test_a_plain_compile_does_what_the_model_was_trained_for(files, cli):
    cli(
        *TRAIN,
        "-o",
        "qat.onnx",
        "--epochs",
        3,
        "--distill",
        0,
        "-T",
        3,
        "--spiking-epochs",
        3,
        "--reset",
        "zero",
        "--weight-bits",
        3,
        "--final-amplitude",
        0,
    )
    snn = na.compile("qat.onnx")
    options = na.inspect(snn)["options"]
    assert (options["timesteps"], options["reset"], options["weight_bits"]) == (3, "zero", 3)
    assert na.evaluate(snn, task(200, 1))["accuracy"]["3"] > 0.9
    net = Net()
    x = net.op("MaxPool", net.op("Relu", net.conv("x", 3, 4)), kernel_shape=[2, 2])
    trained = train(net.model(net.head(x, 4)), task(64), epochs=1, maxpool="max")
    assert na.inspect(na.compile(trained))["options"]["maxpool"] == "max"


_ON_TWO_DISKS = """
import os, sys, torch, numpy as np, torch.distributed as group
from na_compiler.torch import train
from na_compiler.torch.training import trainer
rank, phase = int(sys.argv[1]), sys.argv[2]
os.environ["WORLD_SIZE"] = "2"
group.init_process_group("gloo", f"file://{os.getcwd()}/store-{phase}", rank=rank, world_size=2)
epoch = trainer.Trainer._train_epoch
if phase == "stop":
    trainer.Trainer._train_epoch = lambda s, m, i: sys.exit() if i else epoch(s, m, i)
name = "whole" if phase == "whole" else "parts"
output = f"disk{rank}/{name}.onnx"
train("float.onnx", "data.npz", output, resume=phase == "resume", epochs=2, limit=64)
"""


@in_ci
def test_resuming_needs_no_shared_disk(files):
    for rank in (0, 1):
        Path(f"disk{rank}").mkdir()
    for phase in ("whole", "stop", "resume"):
        jobs = [
            python("-c", _ON_TWO_DISKS, rank, phase, env={"GLOO_SOCKET_IFNAME": "lo"})
            for rank in (0, 1)
        ]
        assert [job.wait(120) for job in jobs] == [0, 0]
    assert Path("disk0/parts.onnx").read_bytes() == Path("disk0/whole.onnx").read_bytes()
