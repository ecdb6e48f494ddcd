"""The files that a result can be written to."""

import os
from pathlib import Path

from jaxrel.errors import ModelError

PICTURES = (".png", ".svg", ".pdf")
REPORTS = (".xlsx", ".html")
SUFFIXES = (".json", ".csv", *REPORTS, *PICTURES)


def checked_suffix(file: str | os.PathLike[str], suffixes: tuple[str, ...] = SUFFIXES) -> str:
    """Returns the file's suffix, and refuses a file that cannot be written before any long computation begins."""
    path = Path(os.path.realpath(file))
    shown = os.fspath(file)
    suffix = Path(file).suffix.lower()
    if suffix not in suffixes:
        raise ModelError(f"the name must end in one of {', '.join(suffixes)}", file=shown)
    if not os.path.isdir(path.parent):
        raise ModelError(f"cannot be written: there is no folder '{Path(file).parent}'", file=shown)
    if os.path.exists(path) and not os.path.isfile(path):
        raise ModelError("cannot be written: it is not a regular file", file=shown)
    if not os.access(path.parent, os.W_OK | os.X_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
        raise ModelError("cannot be written: permission denied", file=shown)
    return suffix
