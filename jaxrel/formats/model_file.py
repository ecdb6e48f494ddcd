"""Model files, and the files that they name."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel import examples
from jaxrel.errors import ModelError, suggest
from jaxrel.formats import yaml_text
from jaxrel.formats.files import read_text, write_atomically
from jaxrel.model import paths
from jaxrel.model.grammar import join
from jaxrel.model.keys import ASSEMBLY, FORMAT_VERSION
from jaxrel.model.model import Model
from jaxrel.model.origin import Origin

MAX_FILE_BYTES = 32 * 2**20
MAX_FILES_OPENED = 1000

Source = str | os.PathLike[str]


def load(source: Source | Mapping[str, Any], *, scenario: str | None = None) -> Model:
    """A model from a file, from a bundled example's name, or from a mapping such as a file holds."""
    if isinstance(source, Mapping):
        model = Model(Origin(opener=functools.partial(_open_files, Path())), **{str(k): v for k, v in source.items()})
    else:
        file = _find(source)
        origin = Origin(os.fspath(source), opener=functools.partial(_open_files, file.parent))
        model = Model(origin, **_read(file, origin.file, "", origin))
    return model if scenario is None else model.scenario(scenario)


def save(model: Model, file: Source) -> None:
    """Writes the model as YAML. Assemblies from other files are written in, and other files' paths still hold."""
    document = model.to_dict()
    for path, leaf in paths.walk(document):
        if callable(leaf):
            raise ModelError("a Python function cannot be written to a file. Use a 'table' law in its place", path)
    opener: Any = model.form.origin.opener
    if opener:
        document = _moved(document, opener.args[0], Path(file).parent)
    write_atomically(file, yaml_text.dump(document))


def _find(source: Source) -> Path:
    if os.path.isfile(source) or os.fspath(source) not in examples.names():
        if not os.path.exists(source):
            hint = "" if Path(source).suffix else f" Nor is it a bundled example. {suggest(source, examples.names())}"
            raise ModelError(f"there is no such file.{hint}", file=os.fspath(source))
        return Path(source)
    return examples.file(os.fspath(source))


def _read(file: Path, shown: str, under: str, origin: Origin) -> dict[str, Any]:
    document, lines = yaml_text.parse(read_text(file, MAX_FILE_BYTES), shown)
    if not isinstance(document, dict) or "jaxrel" not in document:
        raise ModelError(f"not a model file: it needs the line 'jaxrel: {FORMAT_VERSION}'", file=shown)
    if str(document["jaxrel"]) != str(FORMAT_VERSION):
        message = f"this jaxrel reads version {FORMAT_VERSION} of the format, not '{document['jaxrel']}'"
        raise ModelError(message, "jaxrel", shown, lines["jaxrel"])
    origin.places.update({join(under, path): (shown, line) for path, line in lines.items() if path})
    return document


def _open_files(folder: Path, document: dict[str, Any], origin: Origin) -> dict[str, Any]:
    opened = 0

    def visit(node: Any, path: str, around: tuple[Path, ...]) -> Any:
        nonlocal opened
        if not isinstance(node, Mapping):
            return node
        node = dict(node)
        if path and isinstance(node.get("file"), str):
            file = folder / node.pop("file").replace("\\", "/")
            if file.resolve() in around:
                raise ModelError("the file holds itself, in a cycle", join(path, "file"))
            if (opened := opened + 1) > MAX_FILES_OPENED:
                raise ModelError(f"more files are named than the limit of {MAX_FILES_OPENED}", join(path, "file"))
            if not file.is_file():
                raise ModelError(f"there is no file '{file}'", join(path, "file"))
            node, around = _assembly(file, path, folder, origin) | node, (*around, file.resolve())
        for key in ("types", "components"):
            if isinstance(node.get(key), Mapping):
                node[key] = {name: visit(item, join(join(path, key), name), around) for name, item in node[key].items()}
        return node

    return visit(document, "", ())


def _assembly(file: Path, path: str, folder: Path, origin: Origin) -> dict[str, Any]:
    """The keys of another model that describe a system. How it is studied is for the outer model to say."""
    document = _moved(_read(file, str(file), path, origin), file.parent, folder)
    study = ("jaxrel", "name", "mission", "start", "demand", "costs", "uncertainty", "scenarios")
    if dropped := [key for key in ("start", "costs", "uncertainty") if key in document]:
        origin.warnings.append(f"{path}: an assembly does not take {' or '.join(dropped)} from {file.name}")
    return {key: item for key, item in document.items() if key in ASSEMBLY or key not in study}


def _moved(node: Any, old: Path, new: Path, key: str = "", parent: str = "") -> Any:
    """The document with the paths of its files made relative to another folder."""
    if isinstance(node, dict):
        return {name: _moved(item, old, new, name, key) for name, item in node.items()}
    if isinstance(node, list):
        return [_moved(item, old, new, key, parent) for item in node]
    names_file = key.rpartition(".")[2] in ("file", "tables") and parent not in ("types", "components", "blocks")
    if names_file and isinstance(node, str) and not os.path.isabs(node):
        return Path(os.path.relpath((old / node).resolve(), new.resolve())).as_posix()
    return node
