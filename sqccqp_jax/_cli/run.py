"""The process around a command: JAX's settings, warnings, errors and the exit code."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import stat
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .arguments import parse
from .console import BAD_INPUT, INTERRUPTED, NOT_SOLVED, Console


def main(argv: Sequence[str] | None = None) -> int:
    """Runs `sqccqp` with these arguments, or else the process's, and returns the exit code."""
    arguments = parse(argv)
    console = Console(as_json=arguments.json, quiet=arguments.quiet)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may be outside the terminal's encoding

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        console.warn(str(message))

    try:
        with warnings.catch_warnings(), _seldom_collecting():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning
            code = _dispatch(arguments, console)
        if sys.stdout is not None:
            sys.stdout.flush()
    except KeyboardInterrupt:
        console.fail("INTERRUPTED", "interrupted")
        return INTERRUPTED
    except OSError as error:
        # The disk is full, or the reader has gone, as `head` does. Python would flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return NOT_SOLVED
        console.fail("BAD_INPUT", f"standard output cannot be written ({error.strerror})")
        return BAD_INPUT
    return code


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Importing and tracing make millions of objects that stay alive, which Python would search again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _dispatch(arguments: argparse.Namespace, console: Console) -> int:
    import jax

    from .._backends.sparse.graph import PlanTooLarge
    from .._io import ReadError
    from .._io.limits import TooManyScenarios
    from .._native import library
    from .commands import COMMANDS
    from .devices import split_cpu

    jax.config.update("jax_enable_x64", True)
    if (cache := jax.config.jax_compilation_cache_dir) and _others_can_write(cache):  # type: ignore[attr-defined]
        console.warn(f"JAX's cache is not used, since another user can write to {cache}")
        jax.config.update("jax_enable_compilation_cache", False)
    try:
        if not library.vector_bytes():
            split_cpu()
        jax.devices()
    except (ValueError, RuntimeError) as error:  # A variable such as JAX_PLATFORMS asks for what is not there.
        console.fail("BAD_INPUT", str(error))
        return BAD_INPUT

    try:
        return COMMANDS[arguments.command](arguments, console)
    except BrokenPipeError:
        raise
    except (ReadError, OSError) as error:
        console.fail("BAD_INPUT", str(error))
        return BAD_INPUT
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        explained = isinstance(error, PlanTooLarge | TooManyScenarios)
        advice = str(error) if explained else "out of memory; draw fewer scenarios with --sample N"
        console.fail("OUT_OF_MEMORY", advice)
        return NOT_SOLVED


def _others_can_write(folder: str) -> bool:
    """Its entries are machine code, and JAX does not check. Windows has no such bits."""
    if sys.platform == "win32" or not Path(folder).is_dir():
        return False
    status = Path(folder).stat()
    return status.st_uid != os.geteuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
