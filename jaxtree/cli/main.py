"""The entry point. JAX and a command's own code are imported once the flags are understood."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from jaxtree.cli.console import escape_what_cannot_be_encoded, tell
from jaxtree.cli.flags import make_parser
from jaxtree.cli.signals import Terminated, sigterm_as_interrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 if some deals failed, 2 if nothing could be done,
    or 3 if the machine or jaxtree itself failed.
    """
    owns_process = argv is None
    if owns_process:  # importing and tracing make millions of objects, and next to no garbage
        gc.set_threshold(10**6)
        atexit.register(gc.freeze)
    escape_what_cannot_be_encoded()
    try:
        arguments = make_parser().parse_args(argv)
        # Python hears no signal while it waits for other hosts, so there SIGTERM simply kills.
        signals = contextlib.nullcontext() if arguments.coordinator else sigterm_as_interrupt()
        with signals, warnings.catch_warnings():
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
        code = 128 + (signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT)
        if owns_process:  # it need not wait for its workers
            sys.stderr.flush()
            os._exit(code)
        return code
    except Exception as error:
        if os.environ.get("JAXTREE_TRACEBACK"):
            raise
        reason = "".join(str(error).splitlines()[:1])[:300]
        tell(f"unexpected {type(error).__name__}: {reason} (JAXTREE_TRACEBACK=1 shows where)")
        return 3


def _run(arguments: argparse.Namespace) -> int:
    from jax.errors import JaxRuntimeError

    from jaxtree.cli import runtime

    command = importlib.import_module(f"jaxtree.cli.{arguments.command}")
    try:
        return command.run(arguments, runtime.start(arguments))
    except JaxRuntimeError as error:
        runtime.abandon(error)
