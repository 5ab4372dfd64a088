"""Spreading shards over a Dask cluster."""

from __future__ import annotations

import contextlib
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from na_compiler.errors import Error, brief, require, warn
from na_compiler.evaluation.parts import Parts
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays

distributed = require("distributed", "dask", "--scheduler")
_WORKER_TIMEOUT = 30


class _ModelPlugin(distributed.WorkerPlugin):  # type: ignore[name-defined]
    """A Dask plugin that holds the model. Each worker gets it once, even one that joins later."""

    def __init__(self, model: ModelFile, settings: Settings) -> None:
        self.model, self.settings = model, settings

    def setup(self, worker: Any) -> None:
        self.lock = threading.Lock()
        self.runner: Runner | None = None

    def run(self, feeds: Arrays) -> Parts:
        with self.lock:
            # Dask runs a shard on each of a worker's threads.
            self.runner = self.runner or Runner(
                self.model,
                replace(self.settings, threads=self.settings.threads or 1, scheduler=None),
            )
        return self.runner(feeds)


def _run_shard(plugin: str, feeds: Arrays) -> Parts:
    return distributed.get_worker().plugins[plugin].run(feeds)


def _await_worker(client: Any, address: str | None) -> None:
    if client.nthreads():
        return
    warn(f"{address}: the cluster has no worker; waiting up to {_WORKER_TIMEOUT} s for one")
    deadline = time.monotonic() + _WORKER_TIMEOUT
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise Error(
                f"{address}: the cluster has no worker; start one with `dask worker {address}`"
            )
        time.sleep(0.2)


def _result(client: Any, address: str | None, future: Any) -> Parts:
    """Wait for a shard's result, but fail if the last worker has gone. Dask would wait for ever."""
    while not future.done():
        with contextlib.suppress(TimeoutError):
            return future.result(timeout=2)
        _await_worker(client, address)
    return future.result()


def on_cluster(model: ModelFile, settings: Settings, shards: Iterator[Arrays]) -> Iterator[Parts]:
    """The shards' results, in order. Dask runs a shard again if its worker dies."""
    address, name = settings.scheduler, f"na-compile-{uuid.uuid4().hex}"
    try:
        # A client that is given an unknown scheme is left half made, and hangs as it is deleted.
        distributed.comm.resolve_address(address)
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Error(
            f"{address}: no Dask scheduler answers ({brief(error)}); "
            "start one with `dask scheduler`"
        ) from error
    with client:
        try:
            _await_worker(client, address)
            client.register_plugin(_ModelPlugin(model, settings), name=name)
            # Only a few shards are under way, so memory does not grow with the data.
            window, pending = 2 * sum(client.nthreads().values()) + 2, deque[Any]()
            for feeds in shards:
                pending.append(client.submit(_run_shard, name, feeds, pure=False))
                if len(pending) >= window:
                    yield _result(client, address, pending.popleft())
            while pending:
                yield _result(client, address, pending.popleft())
        except (
            distributed.KilledWorker,
            OSError,
            ImportError,
            distributed.CancelledError,
        ) as error:
            raise Error(
                f"{address}: the cluster failed ({brief(error)}); "
                "check that it has workers, each with na-compile and enough memory"
            ) from error
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError, KeyError, ValueError):
                    client.unregister_worker_plugin(name)
