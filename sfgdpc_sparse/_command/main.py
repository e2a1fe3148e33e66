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
from . import (
    compare,
    compile,
    demo,
    fill,
    fit,
    info,
    modes,
    plot,
    project,
    reconstruct,
    reproduce,
    transform,
    validate,
)
from .input_options import Files
from .model_options import join_spacing_pair

_SUBCOMMANDS = (
    fit,
    modes,
    plot,
    validate,
    project,
    transform,
    reconstruct,
    fill,
    compare,
    reproduce,
    demo,
    compile,
    info,
)
_TRACEBACK_HELP = "if the command fails, show where in the code"

# Exit statuses.
_USER_ERROR = 2  # as argparse has it
_SOFTWARE_ERROR = 70  # as in sysexits.h
_SIGNAL_BASE = 128  # a shell reports death by signal n as 128 + n
_BROKEN_PIPE = _SIGNAL_BASE + 13  # SIGPIPE, which Windows does not define


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the program's, and return its exit status."""
    _escape_unprintable_characters()
    words = sys.argv[1:] if argv is None else argv
    arguments = _build_parser().parse_args(join_spacing_pair(words))
    with warnings.catch_warnings(), _interrupting_on_sigterm(), ExitStack() as open_files:
        warnings.showwarning = _show_warning
        # Data is read lazily, so its files stay open until the subcommand ends.
        arguments.open_files = open_files
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has left, as `head` does. Python's last flush must not fail as well.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except Exception as error:
            return _report_failure(error, with_traceback=arguments.traceback)
        except KeyboardInterrupt as stop:
            print("sfgdpc: interrupted", file=sys.stderr)
            cause = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
            return _SIGNAL_BASE + cause
    return 0


class _Store(argparse.Action):
    """Stores an option's value, as argparse does by default."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values)


def _only_once(action: Any) -> type:
    """Return a subclass of an action that refuses a second value, which would replace the first."""

    class OnlyOnce(action):
        def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
            super().__call__(parser, namespace, values, flag)
            value = repr(getattr(namespace, self.dest))
            given = vars(namespace).setdefault("given_options", {})
            if given.setdefault(self.dest, value) != value:
                parser.error(f"{self.option_strings[0]} is given twice, and takes only one value")

    return OnlyOnce


class _Parser(argparse.ArgumentParser):
    """A parser that refuses an option with two values, and reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _only_once(_Store))  # None is the default action
        for action in (Files, argparse.BooleanOptionalAction):
            self.register("action", action, _only_once(action))  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(_USER_ERROR, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _build_parser() -> _Parser:
    """Return the parser of all subcommands. It stores the chosen one's function as `run`."""
    parser = _Parser(
        prog="sfgdpc",
        description="Describe a grid of curves by a few latent maps. Errors are reported as NMSE, "
        "the share of the variance that is left unexplained.",
    )
    parser.add_argument("--version", action="version", version=f"sfgdpc-sparse {__version__}")
    parser.add_argument("--traceback", action="store_true", help=_TRACEBACK_HELP)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _SUBCOMMANDS:
        name = module.__name__.rpartition(".")[2]
        # No abbreviations: a later option could make one ambiguous.
        subparser = subparsers.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
        )
        module.add_arguments(subparser)
        # A default here would undo a --traceback that stands before the subcommand.
        subparser.add_argument(
            "--traceback", action="store_true", default=argparse.SUPPRESS, help=_TRACEBACK_HELP
        )
        subparser.set_defaults(run=module.run)
    return parser


def _escape_unprintable_characters() -> None:
    """Print an escape, in place of failing, for a character that a legacy code page lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"sfgdpc: warning: {message}", file=sys.stderr)


def _report_failure(error: Exception, *, with_traceback: bool) -> int:
    """Print an error as a problem with the input or as a bug, and return the exit status."""
    if with_traceback:
        traceback.print_exception(error)
    if is_deliberate(error):
        print(f"sfgdpc: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return _USER_ERROR
    print(
        f"sfgdpc: internal error: {type(error).__name__}: {error}. This is a bug in sfgdpc-sparse. "
        "Please report it, with what the same command prints when you add --traceback",
        file=sys.stderr,
    )
    return _SOFTWARE_ERROR


class _Terminated(KeyboardInterrupt):
    """The process received SIGTERM, which is how a batch system ends a job."""


def _raise_terminated(*_: Any) -> NoReturn:
    raise _Terminated


@contextmanager
def _interrupting_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the work as Ctrl-C does, so that it is saved."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may set a signal's handler
        return
    previous = signal.signal(signal.SIGTERM, _raise_terminated)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
