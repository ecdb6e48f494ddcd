"""What all commands share: options, output and the handling of bad input.

A command is a function that returns a result with a view (see `jaxrel.report.views`). It gains --json and --out, and
its docstring is its help. It asks for the rest by naming its parameters, which need no `typer.Option`:

    model                   the Model of MODEL, --scenario and --set
    source                  the same three, not yet loaded, as a `Source`
    method, stories, seed   the options of those names; give the parameter a default to change the option's
    device                  --device, or None. The further work of a report runs there too
    measures                every --measure, as a list, or None
    progress                a function of (done, total)

A command that is marked `@lists_parts` also gains --by-copy.

Any other parameter, and one of these that is `Annotated`, is an ordinary Typer option. Import jaxrel's other
packages inside the function, so that --help stays quick. A command that returns None prints for itself, and one that
returns a `Brief` has just its answer printed.
"""

import functools
import inspect
import os
import shlex
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypeVar, get_origin

import typer

from jaxrel.cli.common.brief import Brief
from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.source import Source
from jaxrel.errors import ModelError, lack_of_memory, memory_errors
from jaxrel.showing import Shown
from jaxrel.terminal import columns, printable

BAD_INPUT, INTERRUPTED = 2, 130

_EMPTY = inspect.Parameter.empty
_Command = TypeVar("_Command", bound=Callable[..., object])
_LISTING_PARTS: set[Callable[..., object]] = set()


def whole_count(text: str | int) -> int:
    """Returns the count that an option gives. It takes 1e6 and 1_000_000 too."""
    try:
        if (count := float(text)) >= 1 and count.is_integer():
            return int(count)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number of at least 1, such as 100000 or 1e6")


def one_measure(given: list[str] | None) -> str | None:
    """Returns the one measure that is given, or None.

    Left alone, the parser would let a second replace the first in silence.
    """
    if given and len(given) > 1:
        raise ModelError("this command takes one measure at a time", "--measure")
    return given[0] if given else None


def _option(
    kind: object, default: object, flag: str, metavar: str | None, help: str, parser: Callable[[str], int] | None = None
) -> tuple[object, object]:
    """Returns the annotation and the default of a parameter that Typer reads as this option."""
    return Annotated[kind, typer.Option(flag, metavar=metavar, help=help, parser=parser)], default


MODEL_HELP = "MODEL is a model file, a table of equipment, Open-PSA files, or a bundled example's name."
_OUT_HELP = "Also write a .json, .csv, .xlsx, .html, .png, .svg or .pdf. Repeatable."
_METHOD_HELP = "auto is exact where it can be, and simulates the rest."
_METHODS = Literal["auto", "exact", "simulate", "both"]
# For a command that has no use for 'both'.
OneMethod = Annotated[Literal["auto", "exact", "simulate"], typer.Option("--method", help=_METHOD_HELP)]
_STORIES_HELP = "How many Monte Carlo stories.  [default: 100000, or fewer if long]"
# For a command that suits its stories to their length.
AffordableStories = Annotated[
    int | None, typer.Option("--stories", metavar="N", parser=whole_count, help=_STORIES_HELP)
]
_SHARED: dict[str, tuple[object, object]] = {
    "model_paths": (Annotated[list[str], typer.Argument(metavar="MODEL", hidden=True)], _EMPTY),
    "scenario": _option(list[str] | None, None, "--scenario", "NAME", "Apply one of the model's scenarios."),
    "settings": _option(list[str] | None, None, "--set", "PATH=VALUE", "Change a value, as in a file. Repeatable."),
    "method": _option(_METHODS, "auto", "--method", None, _METHOD_HELP),
    "stories": _option(int, 100_000, "--stories", "N", "How many Monte Carlo stories.", parser=whole_count),
    "seed": _option(int, 0, "--seed", "S", "The seed of the random numbers."),
    "device": _option(str | None, None, "--device", "NAME", "cpu, gpu or tpu; or one, such as gpu:0."),
    "measures": _option(list[str] | None, None, "--measure", "NAME", "Only this measure, such as mttf. Repeatable."),
    "by_copy": _option(bool, False, "--by-copy", None, "List each copy of a part by itself, and not their sum."),
    "as_json": _option(bool, False, "--json", None, "Print one JSON object in place of the tables."),
    "out": _option(list[str] | None, None, "--out", "FILE", _OUT_HELP),
}


def lists_parts(command: _Command) -> _Command:
    """Marks a command whose tables add up the copies of a part."""
    _LISTING_PARTS.add(command)
    return command


def _parameter(name: str, default: object = _EMPTY) -> inspect.Parameter:
    annotation, usual = _SHARED[name]
    default = usual if default is _EMPTY else default
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _signature(command: Callable[..., object]) -> inspect.Signature:
    """Returns the command's parameters as Typer is to see them."""
    declared = inspect.signature(command)
    first = []
    last = []
    for name, parameter in declared.parameters.items():
        if get_origin(parameter.annotation) is Annotated:
            first.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
        elif name in ("model", "source"):
            first.append(_parameter("model_paths"))
            last += [_parameter("scenario"), _parameter("settings")]
        elif name != "progress":
            first.append(_parameter(name, parameter.default))
    if command in _LISTING_PARTS:
        last.append(_parameter("by_copy"))
    if declared.return_annotation is not None:
        last += [_parameter("as_json"), _parameter("out")]
    return inspect.Signature([*first, *last])


def with_shared_options(command: Callable[..., Shown | Brief], arguments: Sequence[str]) -> Callable[..., None]:
    """Returns the command as Typer is to call it: with the shared options, its output, and bad input reported."""

    @functools.wraps(command)
    def invoke(**options: object) -> None:
        try:
            with memory_errors():
                status = _carry_out(command, options, shlex.join(["jaxrel", *arguments]))
        except ModelError as error:
            status = _complain(f"error: {error}", BAD_INPUT)
        except MemoryError as error:
            status = _complain(f"error: {lack_of_memory(error)}", BAD_INPUT)
        except KeyboardInterrupt:
            status = _complain("interrupted", INTERRUPTED)
        raise typer.Exit(status)

    signature = _signature(command)
    invoke.__signature__ = signature  # type: ignore[attr-defined]
    invoke.__annotations__ = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    return invoke


def _complain(message: str, status: int) -> int:
    print(printable(message), file=sys.stderr)
    return status


def _source(options: dict[str, Any]) -> Source:
    """Takes MODEL, --scenario and --set out of the options, and returns them as a `Source`."""
    scenarios = options.pop("scenario") or [None]
    if len(scenarios) > 1:
        raise ModelError("give one scenario. 'jaxrel compare MODEL' shows them all side by side", "--scenario")
    return Source(options.pop("model_paths"), scenarios[0], options.pop("settings") or ())


def _check_out(out: str, options: Mapping[str, object]) -> None:
    """Refuses an --out file that cannot be written, or that is one of the command's inputs."""
    from jaxrel.report.targets import checked_suffix

    checked_suffix(out)
    named = [item for value in options.values() for item in (value if isinstance(value, list) else [value])]
    files = [item for item in named if isinstance(item, str | os.PathLike) and os.path.isfile(item)]
    if os.path.exists(out) and any(os.path.samefile(out, file) for file in files):
        raise ModelError("this is the input, which --out would overwrite. Choose another name", file=out)


def _carry_out(command: Callable[..., Shown | Brief], options: dict[str, Any], line: str) -> int:
    """Runs the command, and returns its exit status. `line` is the command line, which reports quote."""
    if "as_json" not in options:
        command(**options)
        return 0
    from jaxrel import runtime

    runtime.cache_compiled_code()
    with runtime.mending_cache():
        return _work_out_and_show(command, options, line)


def _work_out_and_show(command: Callable[..., Shown | Brief], options: dict[str, Any], line: str) -> int:
    from jaxrel import report, runtime
    from jaxrel.engines import devices

    as_json = options.pop("as_json")
    files = options.pop("out") or []
    wanted = inspect.signature(command).parameters
    by_copy = options.pop("by_copy", False)
    for file in files:
        _check_out(file, options)
    source = _source(options) if "model_paths" in options else None
    remark = source.remark() if source else ""
    progress = Progress(line)
    options |= {"progress": progress} if "progress" in wanted else {}
    with progress.shown():
        if source:
            options |= {"source": source} if "source" in wanted else {"model": source.load()}
        outcome = command(**options)
    result = outcome.result if isinstance(outcome, Brief) else outcome
    if by_copy:
        result.is_by_copy = True
    notes = [printable(f"note: {note}") for note in report.provenance.notes(result)]
    for note in notes:
        wrapped = textwrap.fill(note, columns(sys.stderr), break_long_words=False, break_on_hyphens=False)
        print(wrapped if sys.stderr.isatty() else note, file=sys.stderr)
    # The result is printed first, so that it is not lost if a file cannot be written. The files are written even if
    # printing fails.
    named_devices = devices.chosen(options.get("device"))
    try:
        if isinstance(outcome, Brief) and not as_json:
            with runtime.on_devices(named_devices):
                outcome.show(remark, notes, progress)
        else:
            print(report.to_json(result) if as_json else report.to_text(result, columns(sys.stdout)), flush=True)
    finally:
        is_long = report.sections.has_further_work(result) and any(f.lower().endswith(report.REPORTS) for f in files)
        if is_long and not sys.stderr.isatty():
            print("Working out the rest of the report...", file=sys.stderr)
        with progress.shown("report"), runtime.on_devices(named_devices):
            report.write(result, *files, command=line, remark=remark, progress=progress)
    return INTERRUPTED if getattr(result, "interrupted", False) else 0
