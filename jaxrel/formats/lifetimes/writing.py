"""Writes a fit into the user's model file, and leaves the rest of its text as it is."""

import os
from collections.abc import Mapping
from pathlib import Path

from jaxrel.analysis.fit import Fit, Fits
from jaxrel.errors import ModelError
from jaxrel.formats import yaml_edit
from jaxrel.formats.files import read_bytes
from jaxrel.formats.model_file import load
from jaxrel.formats.opening import MAX_FILE_BYTES, Opener
from jaxrel.model.model import from_document
from jaxrel.model.schema import paths
from jaxrel.model.schema.origin import Origin
from jaxrel.writing import write_atomically


def check_target(file: str | os.PathLike[str] | None, at: object) -> None:
    """Refuses a bad `into` or `at` before the fit, which may take a while."""
    if (file is None) != (at is None):
        raise ModelError("give both --into and --at, as in --into plant.yaml --at types.pump")
    if file is not None and not (Path(file).suffix.lower() in (".yaml", ".yml", ".json") and os.path.isfile(file)):
        raise ModelError("a fit is written into a model file that exists, in YAML or JSON", "into", os.fspath(file))


def write_into(result: Fit | Fits, file: str | os.PathLike[str], at: str | Mapping[str, str]) -> list[str]:
    """Writes the fit, and returns notes. The file is replaced only if its new text loads as the model with the fit."""
    name = os.fspath(file)
    data = read_bytes(Path(file), MAX_FILE_BYTES)
    changes = result.changes(load(file), at)
    wanted = changes.applied()
    source = yaml_edit.Source(data, name)
    document = paths.transform(source.document, lambda leaf: leaf)
    try:
        paths.edit(document, changes.edits)
        is_same = from_document(document, Origin(opener=Opener(Path(file).parent))).digest == wanted.digest
    except ModelError:
        is_same = False
    if not is_same:
        raise ModelError(
            "this part comes from a table or another file. Write the fit into that file, or to a type in this one",
            next(iter(changes.fits)),
            name,
        )
    edited = source.rewritten(document)
    if read_bytes(Path(file), MAX_FILE_BYTES) != data:
        raise ModelError("the file was changed meanwhile, and so is left as it is", file=name)
    write_atomically(file, edited)
    notes = []
    for path, fit in changes.fits.items():
        old = paths.value_at(changes.document, f"{path}.failure")
        was = "" if old is None else f", in place of {yaml_edit.inline(old)}"
        notes.append(f"{name}: wrote the {fit.distribution} and its uncertainty to {path}{was}")
    return notes + changes.notes
