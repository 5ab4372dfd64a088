"""The training side: the only part of the package that imports PyTorch."""

from na_compiler.errors import require

for _module in ("torch", "safetensors", "llvmlite"):
    require(_module, "train", "training")

from na_compiler.torch.entry_points import fine_tune, train  # noqa: E402
from na_compiler.torch.from_module.exporting import export  # noqa: E402
from na_compiler.torch.from_module.preparing import prepare  # noqa: E402
from na_compiler.torch.quantizer.adaptor import NoiseAdaptor  # noqa: E402

__all__ = ["NoiseAdaptor", "export", "fine_tune", "prepare", "train"]
