"""The commands, as a user types them."""

import json
import subprocess
from pathlib import Path

import numpy as np
import onnx
import pytest
from conftest import ROOT, python
from nets import assert_agree, relu, run_bare, small_cnn, small_model

import na_compiler as na


@pytest.fixture
def files(cli):
    """model.onnx, snn.onnx, and data.npz with the ANN's answers as its labels."""
    net, y = small_cnn()
    onnx.save(net.model(y), "model.onnx")
    feeds = net.feeds(150)
    np.savez("data.npz", **feeds, labels=run_bare(net.model(y), feeds)[0].argmax(1))
    assert "threshold" in cli("model.onnx", "-o", "snn.onnx", "-T", 4, "-v").stdout
    return net, y


def test_run_writes_an_array_for_each_output(cli, files):
    net, y = files
    cli("run", "snn.onnx", "data.npz", "-o", "out.npz", "-T", 3, "--limit", 140)
    assert_agree([np.load("out.npz")[y]], net.oracle([y], {"x": net.feeds(150)["x"][:140]}, 3))


def test_eval_gives_accuracy_by_t(cli, files):
    net, y = files
    result = json.loads(cli("eval", "snn.onnx", "data.npz", "-T", "1,6", "--json").stdout)
    labels = np.load("data.npz")["labels"]
    wanted = {
        str(t): (net.oracle([y], net.feeds(150), t)[0].argmax(1) == labels).mean() for t in (1, 6)
    }
    assert (result["samples"], result["accuracy"]) == (150, pytest.approx(wanted, abs=0.01))
    assert f"{result['accuracy']['6']:.2%}" in cli("eval", "snn.onnx", "data.npz", "-T", "6").stdout
    assert json.loads(cli("eval", "model.onnx", "data.npz", "--json").stdout)["accuracy"] == {
        "ann": 1
    }
    early = json.loads(cli("eval", "snn.onnx", "data.npz", "--early-exit", 0.01, "--json").stdout)
    assert early["mean_timesteps"] == {"4": 1}


def test_inspect_gives_the_same_layers_before_and_after(cli, files):
    ann, snn = (
        json.loads(cli("inspect", name, "--json").stdout) for name in ("model.onnx", "snn.onnx")
    )
    assert ann["spiking_layers"] == snn["spiking_layers"]
    assert [layer["threshold"] for layer in snn["spiking_layers"]] == pytest.approx(
        [q[2] for q in files[0].quantizers]
    )
    assert ann["verdict"] == "compiles"


def test_golden_text_shows_a_change(cli, files):
    assert "--update" in cli("inspect", "snn.onnx", "--golden", "g.txt", status=1).stderr
    cli("inspect", "snn.onnx", "--golden", "g.txt", "--update")
    Path("g.txt").write_bytes(Path("g.txt").read_bytes().replace(b"\n", b"\r\n"))
    cli("inspect", "snn.onnx", "--golden", "g.txt")
    onnx.save(na.compile(small_model(seed=1), 4), "snn.onnx")
    assert (
        "'once:Conv0' (Conv): weight"
        in cli("inspect", "snn.onnx", "--golden", "g.txt", status=1).stdout
    )


@pytest.mark.parametrize(
    "flags",
    [
        "model.onnx",
        "model.onnx -o a -T 0",
        "model.onnx -o a --form ring",
        "model.onnx -o a --rho 2",
        "model.onnx -o a -T input --form unrolled",
        "model.onnx -o a --form step --correction exact",
        "eval snn.onnx data.npz -T 1,x",
        "eval snn.onnx data.npz --early-exit 2",
        "eval snn.onnx data.npz --std 0",
        "eval snn.onnx data.npz --device tpu",
        "train model.onnx data.npz -o a -p 0",
    ],
)
def test_wrong_usage_exits_with_2(flags, cli, files):
    assert "rror" in cli(*flags.split(), status=2).stderr


def test_options_may_come_first_and_debug_shows_the_traceback(cli, files):
    cli("-o", "again.onnx", "-T", 4, "model.onnx")
    assert Path("again.onnx").read_bytes() == Path("snn.onnx").read_bytes()
    with pytest.raises(na.ModelError):
        cli("inspect", "absent.onnx", "--debug")


def test_names_cannot_drive_the_terminal(cli):
    onnx.save(small_model(lambda n, x: n.quant(x, name="\x1b[2Jevil\nname")), "model.onnx")
    assert "\\x1b[2Jevil\\nname" in cli("model.onnx", "-o", "snn.onnx", "-v").stdout


def without(modules, *args):
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({modules})); "
        "from na_compiler.commands import main; main()"
    )
    process = python("-c", code, *args, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    return *process.communicate(), process.returncode


EXTRAS = ["torch", "llvmlite", "jinja2", "matplotlib", "nir", "distributed"]


def test_the_demo_needs_no_extra_and_reaches_90_percent_at_8_steps():
    out, errors, status = without(EXTRAS, "demo")
    assert (status, errors) == (0, "")
    assert (
        float(next(line for line in out.splitlines() if line.startswith("8 ")).split()[1][:-1])
        >= 90
    )
    assert (ROOT / "na_compiler/demo/fashion.onnx").stat().st_size < 10**6


@pytest.mark.parametrize(
    ("extra", "flags"),
    [
        ("train", "train float.onnx data.npz -o a"),
        ("event", "eval snn.onnx data.npz --engine event"),
        ("report", "report snn.onnx data.npz -o a"),
        ("nir", "export snn.onnx -o a"),
        ("dask", "eval snn.onnx data.npz --scheduler 127.0.0.1:1"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(extra, flags, files):
    onnx.save(small_model(relu), "float.onnx")
    _, errors, status = without(EXTRAS, *flags.split())
    assert status == 1 and errors.count("\n") == 1 and f"[{extra}]" in errors
