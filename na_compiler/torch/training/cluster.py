"""Where a run trains: its device, and its place among the processes that torchrun started."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import distributed

from na_compiler.choices import check_threads
from na_compiler.errors import Error
from na_compiler.operators.sessions import Device


@dataclass(frozen=True)
class Cluster:
    device: torch.device
    rank: int = 0
    size: int = 1

    def total(self, *numbers: float) -> list[float]:
        """Sum each number over all processes."""
        if self.size == 1:
            return list(numbers)
        sums = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        distributed.all_reduce(sums)
        return sums.tolist()

    def from_first(self, content: bytes | None) -> bytes | None:
        """Send the first process's `content` to all processes."""
        if self.size == 1:
            return content
        size = int(self.total(len(content) + 1 if self.rank == 0 and content is not None else 0)[0])
        if not size:
            return None
        buffer = bytearray(content + b"\0" if content is not None else size)
        tensor = torch.frombuffer(buffer, dtype=torch.uint8).to(self.device)
        distributed.broadcast(tensor, 0)
        return tensor.cpu().numpy().tobytes()[:-1]

    def share_buffers(self, model: torch.nn.Module) -> None:
        """Give every process the first one's BatchNorm statistics, as a checkpoint would."""
        if self.size > 1:
            for buffer in model.buffers():
                distributed.broadcast(buffer, 0)

    def has_bf16(self) -> bool:
        if self.device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        # Without these instructions bf16 is emulated, and slower than float32.
        checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
        return any(getattr(torch.cpu, name, bool)() for name in checks)


@contextmanager
def join(device: str, threads: int | None = None) -> Iterator[Cluster]:
    check_threads(threads)
    parsed, size = Device.parse(device), int(os.environ.get("WORLD_SIZE", "1"))
    place = torch.device("cpu")
    if parsed.kind == "cuda":
        index = parsed.index + int(os.environ.get("LOCAL_RANK", "0"))
        if index >= torch.cuda.device_count():
            raise Error(
                f"PyTorch finds no CUDA device {index}; install a CUDA build of torch, "
                "or use --device cpu"
            )
        place = torch.device("cuda", index)
        torch.cuda.set_device(place)
    ours = size > 1 and not distributed.is_initialized()
    if ours:
        distributed.init_process_group("nccl" if parsed.kind == "cuda" else "gloo")
    earlier = torch.get_num_threads()
    try:
        torch.set_num_threads(threads or earlier)
        yield Cluster(place, distributed.get_rank() if size > 1 else 0, size)
    finally:
        torch.set_num_threads(earlier)
        if ours:
            distributed.destroy_process_group()


@contextmanager
def without_tf32() -> Iterator[None]:
    """A context that turns off TF32, with which cuDNN keeps only 10 bits of each float32."""
    backends = (torch.backends.cudnn.conv, torch.backends.cuda.matmul)
    earlier = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        yield
    finally:
        for backend, precision in zip(backends, earlier, strict=True):
            backend.fp32_precision = precision


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"
