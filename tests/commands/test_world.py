"""Forks, interrupts, odd environments, and slips at the command line."""

import multiprocessing
import signal
import subprocess
import time

import numpy as np
import onnx
import onnxruntime
import pytest
from conftest import python
from nets import Net, small_model

import na_compiler as na
from na_compiler.errors import blaming_the_data
from na_compiler.operators import sessions


@pytest.fixture
def files(cli):
    onnx.save(small_model(), "model.onnx")
    onnx.save(na.compile("model.onnx"), "snn.onnx")
    np.savez("data.npz", **Net().feeds(2000), labels=np.arange(2000) % 4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("engine", ["ort", "event"])
def test_a_simulator_runs_after_a_fork(engine):
    simulator, feeds = na.Simulator(na.compile(small_model()), engine, 2), Net().feeds(600)
    simulator.run(feeds)
    child = multiprocessing.get_context("fork").Process(target=simulator.run, args=(feeds,))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize("wait", [0.15, 4])
def test_ctrl_c_ends_start_up_and_a_long_run_with_one_line(wait, files):
    command = "-m na_compiler eval snn.onnx data.npz -T 65000 --threads 2 --engine ort".split()
    job = python(*command, stderr=subprocess.PIPE)
    time.sleep(wait)
    job.send_signal(signal.SIGINT)
    try:
        assert job.communicate(timeout=20)[1].startswith("error: interrupted")
    finally:
        job.kill()


def test_an_unknown_cpu_name_is_an_error(monkeypatch):
    monkeypatch.setenv("NA_COMPILER_JIT_CPU", "avx2")
    with pytest.raises(na.Error, match="NA_COMPILER_JIT_CPU"):
        na.Simulator(na.compile(small_model()), "event").run(Net().feeds())


def test_auto_does_without_an_old_llvmlite(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.43.0")
    simulator = na.Simulator(na.compile(small_model()))
    simulator.describe(Net().feeds(), work=10**9)
    assert simulator.engine == "ort"


def test_cuda_s_libraries_are_looked_for_and_memory_is_not_blamed_on_the_data(monkeypatch):
    calls = []
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: calls.append(1))
    sessions._load_cuda_libraries.cache_clear()
    sessions.Device("cuda").providers()
    assert calls
    with pytest.raises(na.Error, match=r"^out of memory"), blaming_the_data():
        raise RuntimeError("BFCArena: Failed to allocate memory for requested buffer of size 1")


def test_with_a_scheduler_only_the_workers_need_the_device(files, refuses):
    flags = ["--device", "cuda", "--scheduler", "bogus://127.0.0.1:1"]
    refuses("eval", "snn.onnx", "data.npz", *flags, saying="no Dask scheduler")


def test_a_cluster_without_workers_is_said(files, cli, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("na_compiler.evaluation.cluster._WORKER_TIMEOUT", 1)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        said = cli(
            "eval", "snn.onnx", "data.npz", "--scheduler", cluster.scheduler_address, status=1
        )
    assert "waiting" in said.stderr and "dask worker" in said.stderr


def test_slips_at_the_command_line(files, cli):
    assert "did you mean `eval`" in cli("evaluate", "snn.onnx", status=2).stderr
    assert "Commands" in cli("help").stdout
    for command in ("compile", "run", "eval", "train", "report"):
        assert "DATA is" in (said := cli("help", command).stdout) and "Examples" in said
    rows = cli("eval", "snn.onnx", "data.npz", "-T", "1-3,8", "--limit", 8).stdout.splitlines()
    assert [row.split()[0] for row in rows[1:5]] == list("1238")
    assert "-T has no effect" in cli("eval", "model.onnx", "data.npz", "-T", 4).stderr
