"""The `jaxrel` command. Nothing here or in a command's module imports JAX until the command runs."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxrel.cli.common.shared import INTERRUPTED, MODEL_HELP, with_shared_options
from jaxrel.version import VERSION

# Each has a module here, with a function of the same name. `common/shared.py` says how to write one.
COMMANDS = (
    "run",
    "check",
    "story",
    "example",
    "compare",
    "sensitivity",
    "sweep",
    "uncertainty",
    "optimize",
    "importance",
    "cutsets",
    "fit",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxrel {VERSION}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Reliability and availability of power equipment and plants: exact, simulated and differentiable.

    To begin, try: jaxrel run pumps
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    is_the_process = arguments is None
    if is_the_process:  # The process ends with the command, so collecting JAX's objects then only costs time.
        atexit.register(gc.freeze)
        gc.set_threshold(1_000_000)  # Importing and tracing make many objects and little garbage.
        # By default each operation of a program carries the Python stack that made it, for debuggers to show.
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
    app = typer.Typer(
        add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, context_settings=settings
    )
    app.callback()(_root)
    # Typer takes a while over each command's options.
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = getattr(importlib.import_module(f"jaxrel.cli.{name}"), name)
        # The summary is passed explicitly, so that the list of commands wraps it and does not cut it off.
        summary = (command.__doc__ or "").partition("\n")[0]
        invoke = with_shared_options(command, arguments)
        epilog = MODEL_HELP if "model_paths" in invoke.__annotations__ else None
        app.command(name, short_help=summary, epilog=epilog)(invoke)
    try:
        typer.main.get_command(app).main(arguments or ["--help"], prog_name="jaxrel")
    except SystemExit as end:
        if is_the_process and end.code == INTERRUPTED:
            _end_at_once()
        return int(end.code or 0)
    return 0


def _end_at_once() -> None:
    """Ends the process without waiting for whatever XLA is still compiling or running.

    The processes of a cluster must leave in order, so there it does nothing.
    """
    if "jax" in sys.modules and not sys.modules["jax"].distributed.is_initialized():
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(INTERRUPTED)
