"""The entry point. JAX and a command's own code are imported once the flags are understood."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jaxtree.cli.console import tell
from jaxtree.cli.flags import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 if some deals failed, or 2 if nothing could be done."""
    owns_process = argv is None
    if owns_process:  # importing and tracing make millions of objects, and next to no garbage
        gc.set_threshold(10**6)
        atexit.register(gc.freeze)
    try:
        arguments = make_parser().parse_args(argv)
        with _sigterm_as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: tell(message)
            return _run(arguments)
    except ValueError as error:
        tell(error)
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as interrupt:
        tell("interrupted; no file is left half written")
        code = 128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
        if owns_process:  # it need not wait for its workers
            sys.stderr.flush()
            os._exit(code)
        return code


def _run(arguments: argparse.Namespace) -> int:
    from jax.errors import JaxRuntimeError

    from jaxtree.cli import runtime

    command = importlib.import_module(f"jaxtree.cli.{arguments.command}")
    try:
        return command.run(arguments, runtime.start(arguments))
    except JaxRuntimeError as error:
        runtime.abandon(error)


class _Terminated(KeyboardInterrupt):
    pass


@contextlib.contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """SIGTERM then unwinds as Ctrl-C does, which removes the draft of an output."""

    def terminate(*_: Any) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():  # only that one hears signals
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
