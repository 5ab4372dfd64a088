import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from na_compiler.commands import program

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
in_ci = pytest.mark.skipif(not os.environ.get("CI"), reason="slow; set CI=true to run it")

os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests run side by side.
_cache = tempfile.TemporaryDirectory()
os.environ["NA_COMPILER_CACHE"] = _cache.name
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def need(present, what):
    """CI has every tool, so nothing is skipped there."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return present


def pytest_addoption(parser):
    parser.addoption("--update-golden", action="store_true", help="rewrite tests/golden")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs na-compile in a scratch folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def invoke(*args, status=0):
        result = CliRunner().invoke(program, list(map(str, args)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Runs a `train` command that gets a Ctrl-C as its third epoch begins."""
    from na_compiler.torch.training.trainer import Trainer

    real = Trainer._train_epoch

    def stopping(self, model, epoch):
        if epoch == 2:
            raise KeyboardInterrupt
        return real(self, model, epoch)

    def invoke(*args):
        with monkeypatch.context() as patched:
            patched.setattr(Trainer, "_train_epoch", stopping)
            return cli(*args, status=1)

    return invoke


@pytest.fixture
def refuses(cli, tmp_path):
    """Checks that a command exits 1 with one line, and leaves the earlier file `out` alone."""

    def invoke(*args, saying):
        (tmp_path / "out").write_bytes(b"earlier")
        before = set(tmp_path.iterdir())
        result = cli(*args, status=1)
        notes = ("warn", "from", "augmentation", "the float model does not fit")
        errors = [line for line in result.stderr.splitlines() if not line.startswith(notes)]
        assert len(errors) == 1 and errors[0].startswith("error: "), result.stderr
        assert saying in errors[0] and "unexpected" not in errors[0]
        assert (tmp_path / "out").read_bytes() == b"earlier"
        assert set(tmp_path.iterdir()) == before
        return errors[0]

    return invoke


def python(*args, **kwargs):
    """Starts another Python that imports this checkout."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", **kwargs.pop("env", {})}
    return subprocess.Popen([sys.executable, *map(str, args)], env=env, text=True, **kwargs)
