"""A result of which only the answer is to be printed."""

import sys
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import typer

from jaxrel.cli.common.progress import Progress
from jaxrel.showing import Shown
from jaxrel.terminal import columns

_ALL = "Print every table, or just the answer.  [default: the answer on a terminal, else every table]"
AllTables = Annotated[bool | None, typer.Option("--all/--brief", help=_ALL)]


class Brief(NamedTuple):
    result: Shown
    named: Sequence[str]  # The measures that the user asked for.

    def show(self, remark: str, notes: Sequence[str], progress: Progress) -> None:
        from jaxrel import report
        from jaxrel.report.summary import paragraphs
        from jaxrel.results import Result

        if not isinstance(self.result, Result):
            answer = report.to_text(self.result, columns(sys.stdout), with_details=False)
            print(f"{answer}\n\n--all gives every table.", flush=True)
            return
        # A run's answer does not wait for its causes.
        pieces = paragraphs(self.result, self.named, remark, notes)
        print(next(pieces), flush=True)
        with progress.shown("causes"):
            rest = "\n".join(pieces)
        print(rest, flush=True)


def as_asked(result: Shown, all_tables: bool | None, named: Sequence[str] | None = None) -> Shown | Brief:
    """Returns the result to be printed whole, or as a `Brief`. Without --all or --brief, a terminal gets the brief."""
    is_brief = sys.stdout.isatty() if all_tables is None else not all_tables
    return Brief(result, named or ()) if is_brief else result
