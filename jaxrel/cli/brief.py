"""A run that is to be printed on one screen."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from jaxrel.cli.progress import Progress

if TYPE_CHECKING:
    from jaxrel.results import Result


class Brief(NamedTuple):
    result: "Result"
    named: Sequence[str]  # The measures that the user asked for.

    def show(self, remark: str, notes: Sequence[str], progress: Progress) -> None:
        """The answer does not wait for its causes."""
        from jaxrel.report.summary import paragraphs

        pieces = paragraphs(self.result, self.named, remark, notes)
        print(next(pieces), flush=True)
        with progress.shown("causes"):
            rest = "\n".join(pieces)
        print(rest, flush=True)
