"""How long `na-compile compare` takes on the float ResNet-20, with a small and a large DATA."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
from common import cifar_file, data_option, models_option, resnet20


@click.command(help=__doc__)
@data_option
@models_option
def main(data: Path, models: Path) -> None:
    for part in ("test", "train"):
        files = resnet20(models, "float"), cifar_file(data, part)
        with tempfile.TemporaryDirectory() as cache:  # No kernel is compiled beforehand.
            start, env = time.perf_counter(), os.environ | {"NA_COMPILER_CACHE": cache}
            subprocess.run(
                [sys.executable, "-m", "na_compiler", "compare", *files], env=env, check=True
            )
        print(f"\nCIFAR-10's {part} split: {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
