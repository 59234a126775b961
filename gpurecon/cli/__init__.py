"""The `gpurecon` command. Each subcommand has a file; this one turns failures into single lines."""

import contextlib
import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NoReturn

import typer

from gpurecon import errors
from gpurecon.cli import (
    basis,
    compare,
    decompose,
    demo,
    doctor,
    info,
    materials,
    model,
    reconstruct,
    regions,
    simulate,
    train,
)
from gpurecon.cli.help import GroupedCommand
from gpurecon.version import __version__

_EXPECTED = (
    errors.InputError,
    errors.BackendError,
    errors.DivergenceError,
    errors.VolumeError,
    MemoryError,
    OSError,
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    info.info,
    reconstruct.reconstruct,
    decompose.decompose,
    model.model,
    materials.materials,
    basis.basis,
    regions.regions,
    compare.compare,
    simulate.simulate,
    train.train,
    doctor.doctor,
):
    app.command(cls=GroupedCommand)(command)


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Low-dose spectral CT, from a scanner's files to images and material maps. Lengths are in mm."""
    if version or context.invoked_subcommand is None:
        print(f"gpurecon {__version__}" if version else context.get_help())
        raise typer.Exit


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


@contextlib.contextmanager
def _quiet_after_ctrl_c() -> Iterator[None]:
    """Zarr and Dask complain of whatever they were in the middle of, even while Python exits."""
    pressed = False

    def silence() -> None:
        warnings.simplefilter("ignore")
        logging.disable()

    def interrupt(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        silence()
        raise KeyboardInterrupt

    usual = signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) != usual:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if pressed:
            silence()  # the filters have been put back meanwhile


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    said: set[str] = set()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a terminal may lack the letters of a name
            stream.reconfigure(errors="backslashreplace")

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (line := errors.one_line(message)) not in said:
            said.add(line)
            print(f"warning: {line}", file=sys.stderr)

    with _quiet_after_ctrl_c(), warnings.catch_warnings(action="always", category=errors.InputWarning):
        warnings.showwarning = show
        try:
            status = app(args=arguments, prog_name="gpurecon", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            status = 130
        except _EXPECTED as error:
            _fail(errors.one_line(error), 1)
        except Exception as error:
            if not hasattr(error, "format_message"):  # Typer does not export its usage errors' class
                raise
            _fail(" ".join(error.format_message().split()) + " See --help.", 2)
    if status == 130:
        _fail("interrupted; with a .zarr output or --checkpoint, the same command resumes", 130)
    sys.exit(status)
