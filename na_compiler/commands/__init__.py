"""The command line. Commands only parse options, call the library and print."""

from __future__ import annotations

import difflib
import os
import re
import signal
import sys
import warnings
from typing import Any

import click

from na_compiler.commands.compare import compare_command
from na_compiler.commands.compiling import compile_command, export_command, inspect_command
from na_compiler.commands.running import demo_command, eval_command, report_command, run_command
from na_compiler.commands.train import train_command
from na_compiler.errors import ConversionWarning, Error, OptionError, brief, printable
from na_compiler.files import guarding_inputs
from na_compiler.version import __version__


class _Program(click.Group):
    """Compiles when no command is named, and turns every failure into one line."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["debug"] = "--debug" in args
        args = [arg for arg in args if arg != "--debug"]
        if args[:1] == ["help"]:
            args = [*args[1:2], "--help"]
        if args and args[0] not in (*self.commands, "--help", "-h", "--version"):
            if re.fullmatch(r"[A-Za-z]+", args[0]) and not os.path.exists(args[0]):
                near = difflib.get_close_matches(args[0], self.commands, 1, 0.5)
                hint = f"did you mean `{near[0]}`?" if near else "see `na-compile --help`."
                ctx.fail(f"'{args[0]}' is neither a command nor a file; {hint}")
            args = ["compile", *args]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), guarding_inputs():
            warnings.simplefilter("default", ConversionWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except (Exception, KeyboardInterrupt) as error:
                if ctx.meta["debug"]:
                    raise
                _say("error", _explain(error))
                ctx.exit(2 if isinstance(error, OptionError) else 1)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Options for compiling"):
            records = (parameter.get_help_record(ctx) for parameter in compile_command.params)
            formatter.write_dl([record for record in records if record])


def _explain(error: BaseException) -> str:
    if isinstance(error, Error):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        notes = getattr(error, "__notes__", ["no output file was changed"])
        return "; ".join(["interrupted", *notes])
    if isinstance(error, MemoryError):
        return "out of memory; use --limit, a smaller T or a smaller model"
    if isinstance(error, OSError):
        return (
            f"{error.filename or 'a file'}: {error.strerror or error}; "
            "check the path and the free space"
        )
    what = " ".join([type(error).__name__, *getattr(error, "__notes__", ())])
    return f"unexpected {what} ({brief(error)}); run again with --debug and report it"


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {printable(message)}", err=True)


@click.group(
    cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.option("--debug", is_flag=True, expose_value=False, help="Show the traceback of an error.")
@click.version_option(__version__, prog_name="na-compile")
def program() -> None:
    """Compile an ONNX model into a spiking network, and run it.

    With no command named, it compiles: na-compile MODEL.onnx -o SNN.onnx

    To see it work, try `na-compile demo`. To learn which kind of spikes suits your model, and
    whether any beats int8, try `na-compile compare MODEL.onnx DATA`. `na-compile help COMMAND`
    gives examples, and says what DATA may be.
    """


for _command in (
    compile_command,
    compare_command,
    run_command,
    eval_command,
    inspect_command,
    train_command,
    report_command,
    export_command,
    demo_command,
):
    program.add_command(_command)


def main() -> None:
    # Treat SIGTERM like Ctrl-C, so that temporary files are removed.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    program(prog_name="na-compile")
