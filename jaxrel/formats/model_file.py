"""Loading and saving models."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel import examples
from jaxrel.errors import ModelError, suggest
from jaxrel.formats import yaml_text
from jaxrel.formats.opening import Opener, moved, read_document
from jaxrel.formats.openpsa import document as openpsa
from jaxrel.formats.openpsa import scram
from jaxrel.model.model import Model, from_document
from jaxrel.model.schema import paths
from jaxrel.model.schema.origin import Origin
from jaxrel.writing import write_atomically

Source = str | os.PathLike[str]


def load(source: Source | Mapping[str, Any], *more: Source, scenario: str | None = None) -> Model:
    """Reads a model.

    Args:
        source: A model file, a table of equipment, an Open-PSA file, a bundled example's name, or a mapping.
        *more: Further files of a fault tree in Open-PSA.
        scenario: One of the model's scenarios, to apply.

    Returns:
        The model, checked. Its `warnings` say what is allowed but may not be meant.

    Raises:
        ModelError: If the input is unsound. The error names the file, the line and the cause.

    >>> float(load("pumps").parameters["types.pump.repair"])
    5.0
    """
    if more or _is_fault_tree(source):
        model = _fault_tree([source, *more])
    elif isinstance(source, Mapping):
        model = from_document(source, Origin(opener=Opener(Path())))
    else:
        file = _find(source)
        origin = Origin(os.fspath(source), opener=Opener(file.parent))
        model = from_document(read_document(file, origin.file, "", origin), origin)
    return model if scenario is None else model.scenario(scenario)


def save(model: Model, file: Source) -> None:
    """Writes a model as YAML. Tables and assemblies from files are written in, and other files' paths still hold.

    Args:
        model: From `load` or `Model`.
        file: Replaced in one step, so that a failure loses nothing.

    Returns:
        Nothing.

    Raises:
        ModelError: If the model holds a Python function, or the file cannot be written.

    >>> save(load("pumps").set({"types.pump.repair": 4}), "quicker.yaml")
    >>> float(load("quicker.yaml").parameters["types.pump.repair"])
    4.0
    """
    document = model.to_dict()
    for name, changes in document.get("scenarios", {}).items():
        if any(path.partition(".")[0] == "tables" for path in changes):
            # The rows are written in, so a scenario with other tables must give its own rows.
            other = model.scenario(name).to_dict()
            groups = ("components", "types")
            kept = {path: changes[path] for path in changes if path.partition(".")[0] not in ("tables", *groups)}
            document["scenarios"][name] = kept | {group: other.get(group, {}) for group in groups}
    for path, leaf in paths.walk(document):
        if callable(leaf):
            raise ModelError("a Python function cannot be written to a file. Use a 'table' law in its place", path)
    if isinstance(opener := model.form.origin.opener, Opener):
        document = moved(document, opener.folder, Path(file).parent)
    write_atomically(file, yaml_text.dump(document))


def _is_fault_tree(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in openpsa.SUFFIXES


def _fault_tree(sources: list[Any]) -> Model:
    for source in sources:
        if not _is_fault_tree(source):
            message = "only a fault tree in Open-PSA (.xml) may be split over files. Name one model, or use 'compare'"
            raise ModelError(message, file="" if isinstance(source, Mapping) else str(source))
    origin = Origin(os.fspath(sources[0]), opener=Opener(Path(sources[0]).parent))
    document = openpsa.read_openpsa([_find(source) for source in sources], origin)
    model = from_document(document, origin)
    if differences := scram.differences(model):
        origin.warnings += differences
        return from_document(document, origin)  # A model's warnings are fixed when it is made.
    return model


def _find(source: Source) -> Path:
    if os.path.isfile(source) or os.fspath(source) not in examples.names():
        if not os.path.exists(source):
            hint = "" if Path(source).suffix else f" Nor is it a bundled example. {suggest(source, examples.names())}"
            raise ModelError(f"there is no such file.{hint}", file=os.fspath(source))
        return Path(source)
    return examples.file(os.fspath(source))
