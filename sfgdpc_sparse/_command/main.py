"""Parse the command line, run a subcommand, and turn its failures into one message."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .._runtime.version import __version__
from . import compare, demo, fit, info, plot, reconstruct, reproduce
from .model_options import join_spacing_pair

_SUBCOMMANDS = (fit, reconstruct, plot, compare, reproduce, demo, info)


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


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="sfgdpc", description="Compress a grid of curves into a few fields.")
    parser.add_argument("--version", action="version", version=f"sfgdpc-sparse {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _SUBCOMMANDS:
        name = module.__name__.rpartition(".")[2]
        summary = (module.__doc__ or "").splitlines()[0]
        # No abbreviations: a later option could make one ambiguous.
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    arguments = parser.parse_args(join_spacing_pair(sys.argv[1:] if argv is None else argv))
    with warnings.catch_warnings(), _stopping_cleanly():
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has left, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError, MemoryError, ImportError) as error:
            print(f"sfgdpc: error: {str(error) or type(error).__name__}", file=sys.stderr)
            return 2
        except KeyboardInterrupt as stop:
            print("sfgdpc: interrupted", file=sys.stderr)
            return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    return 0
