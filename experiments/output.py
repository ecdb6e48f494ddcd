"""A study's command line, and the folder that its tables and figures go to."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def parser(study: str, description: str | None, slow_parts: Sequence[str] = ()) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(prog=f"python -m experiments.{study}", description=description)
    found.add_argument("--out", type=Path, default=Path("build", study), help="the folder to write to (%(default)s)")
    found.add_argument("--quick", action="store_true", help="take every step, but with few stories, points and cases")
    if slow_parts:
        found.add_argument("--skip", nargs="+", choices=slow_parts, default=[], help="parts of the study to leave out")
    return found


class Output:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self._tables = folder, list[str]()

    def table(self, title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Prints it, and adds it to tables.md."""
        lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
        self._tables.append("\n".join([f"## {title}\n", lines[0], "|---" * len(headings) + "|", *lines[1:], ""]))
        print(self._tables[-1], flush=True)
        self.write("tables.md", lambda file: file.write_text("\n".join(self._tables), encoding="utf-8"))

    def save(self, name: str, axes: Any) -> None:
        self.write(f"{name}.png", lambda file: axes[0].figure.savefig(file, dpi=80))

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """The file is replaced only when `writer` has finished its draft."""
        draft = self.folder / f".draft.{name}"
        try:
            writer(draft)
            draft.replace(self.folder / name)
        finally:
            draft.unlink(missing_ok=True)


def panels(columns: int, rows: int = 1) -> Any:
    axes = Figure(figsize=(11, 3.8 * rows), layout="constrained").subplots(rows, columns, squeeze=False).ravel()
    for each in axes:
        each.grid(alpha=0.3)
    return axes


def with_error(estimate: Any) -> str:
    """A simulated figure has its standard error."""
    if estimate.stderr is None:
        return f"{estimate.value:.4g}"
    if estimate.value == 0 and estimate.upper_bound is not None:
        return f"< {estimate.upper_bound:.1g}"
    digits = max(0, 1 - int(f"{estimate.stderr:e}".partition("e")[2]))
    return f"{estimate.value:.{digits}f} ± {estimate.stderr:.{digits}f}"


def beside(estimate: Any, exact: float) -> str:
    """A simulated figure, and in brackets how many standard errors it lies from the exact one."""
    return with_error(estimate) + (f" ({(estimate.value - exact) / estimate.stderr:+.1f})" if estimate.stderr else "")
