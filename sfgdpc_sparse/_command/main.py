"""Parse the command line, run a subcommand, and turn its failures into one message."""

import argparse
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from .._base.exceptions import is_deliberate
from .._base.installed import __version__
from . import compare, demo, fit, info, plot, reconstruct, reproduce, transform
from .model_options import join_spacing_pair

_SUBCOMMANDS = (fit, transform, reconstruct, plot, compare, reproduce, demo, info)
_TRACEBACK = "if the command fails, show where in the code"
_SOFTWARE_ERROR = 70  # as in sysexits.h


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"sfgdpc: warning: {message}", file=sys.stderr)


class _Terminated(KeyboardInterrupt):
    """How a batch system ends a job."""


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Let SIGTERM unwind the work as Ctrl-C does, so that it is saved."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


def _report(error: Exception, in_full: bool) -> int:
    if in_full:
        traceback.print_exception(error)
    if is_deliberate(error):
        print(f"sfgdpc: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 2
    print(
        f"sfgdpc: internal error: {type(error).__name__}: {error}. This is a bug in sfgdpc-sparse. "
        "Please report it, with what the same command prints when you add --traceback",
        file=sys.stderr,
    )
    return _SOFTWARE_ERROR


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a legacy code page lacks some characters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    parser = _Parser(
        prog="sfgdpc",
        description="Describe a grid of curves by a few latent maps. Errors are reported as NMSE, "
        "the share of the variance that is left unexplained.",
    )
    parser.add_argument("--version", action="version", version=f"sfgdpc-sparse {__version__}")
    parser.add_argument("--traceback", action="store_true", help=_TRACEBACK)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _SUBCOMMANDS:
        name = module.__name__.rpartition(".")[2]
        # No abbreviations: a later option could make one ambiguous.
        subparser = subparsers.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
        )
        module.add_arguments(subparser)
        subparser.add_argument(
            "--traceback", action="store_true", default=argparse.SUPPRESS, help=_TRACEBACK
        )
        subparser.set_defaults(run=module.run)
    arguments = parser.parse_args(join_spacing_pair(sys.argv[1:] if argv is None else argv))
    with warnings.catch_warnings(), _stopping_cleanly(), ExitStack() as arguments.open_files:
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has left, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            return _report(error, arguments.traceback)
        except KeyboardInterrupt as stop:
            print("sfgdpc: interrupted", file=sys.stderr)
            return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    return 0
