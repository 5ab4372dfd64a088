"""`na-compile`, and `python -m na_compiler` as torchrun needs it."""

import os
import signal


def _stop(*_: object) -> None:
    os.write(2, b"error: interrupted; no output file was changed\n")
    os._exit(1)


def main() -> None:
    # During the imports there is nothing to clean up, and libraries mangle a KeyboardInterrupt.
    signal.signal(signal.SIGINT, _stop)
    from na_compiler import commands

    commands.main()


if __name__ == "__main__":
    main()
