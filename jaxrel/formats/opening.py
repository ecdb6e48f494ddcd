"""Puts the contents of the files that a model names in their places."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxrel.errors import ModelError
from jaxrel.formats import yaml_text
from jaxrel.formats.curve_file import read_curve
from jaxrel.formats.equipment import Equipment, read_equipment
from jaxrel.formats.files import read_text
from jaxrel.formats.series_file import Request, read_series
from jaxrel.formats.tables.grids import SUFFIXES
from jaxrel.model.schema.grammar import MAX_NESTING, Text, Whole, join
from jaxrel.model.schema.keys import ASSEMBLY, CURVE_FILE, FORMAT_VERSION, TABLES
from jaxrel.model.schema.origin import Origin

MAX_FILE_BYTES = 32 * 2**20
MAX_FILES_OPENED = 1000

# How a system is studied is for the outer model to say.
_STUDY = ("jaxrel", "name", "mission", "start", "demand", "storage", "costs", "uncertainty", "scenarios")


def read_document(file: Path, shown: str, under: str, origin: Origin) -> dict[str, Any]:
    """A model file, or a table as a series of its rows. `origin` gains its lines, at paths that begin with `under`."""
    if file.suffix.lower() in SUFFIXES:
        equipment = _equipment(file, {}, None, under, origin)
        return {"components": equipment.components, "system": {"series": list(equipment.components)}}
    notes: list[str] = []
    # Text copied from a page or a chat brings no-break spaces and a code fence.
    text = re.sub(r"(?m)^```\w*$", "", read_text(file, MAX_FILE_BYTES, notes).replace("\N{NO-BREAK SPACE}", " "))
    document, lines = yaml_text.parse(text, shown)
    origin.warnings += [f"{file.name}: {note}" for note in notes]
    if not isinstance(document, dict) or "jaxrel" not in document:
        raise ModelError(f"not a model file: it needs the line 'jaxrel: {FORMAT_VERSION}'", file=shown)
    if str(document["jaxrel"]).removesuffix(".0") != str(FORMAT_VERSION):
        message = f"this jaxrel reads version {FORMAT_VERSION} of the format, not '{document['jaxrel']}'"
        raise ModelError(message, "jaxrel", shown, lines["jaxrel"])
    origin.places.update({join(under, path): (shown, line) for path, line in lines.items() if path})
    return document | {"jaxrel": FORMAT_VERSION}


def _equipment(file: Path, entry: Mapping[str, Any], types: list[str] | None, under: str, origin: Origin) -> Equipment:
    equipment = read_equipment(file, entry, types)
    origin.warnings += [f"{file.name}: {note}" for note in equipment.notes]
    origin.places |= {join(under, f"components.{name}"): (str(file), line) for name, line in equipment.lines.items()}
    return equipment


@dataclass(frozen=True)
class Opener:
    """A document's paths are all relative to `written`, the folder of the top model."""

    written: Path
    home: str = field(default_factory=os.getcwd)

    @property
    def folder(self) -> Path:
        """As the user wrote it, unless the working directory has changed since."""
        return self.written if os.getcwd() == self.home else self.home / self.written

    def __call__(self, document: dict[str, Any], origin: Origin) -> dict[str, Any]:
        return _Visit(self.folder, origin).component(document, "", ())


@dataclass
class _Visit:
    folder: Path
    origin: Origin
    opened: int = 0

    def component(self, given: Any, path: str, around: tuple[Path, ...]) -> Any:
        if not isinstance(given, Mapping):
            return given
        node = dict(given)
        if path and "file" in node:
            at = join(path, "file")
            if "components" in node:
                message = f"it has components already. To change its file, set the whole of '{path}' to {{file: ...}}"
                raise ModelError(message, at)
            file = self._file(node.pop("file"), at)
            if file.resolve() in around:
                raise ModelError("the file holds itself, in a cycle", at)
            node, around = self._assembly(file, path) | node, (*around, file.resolve())
        if not path and "tables" in node:
            self._add_tables(node, path)
        for key in ("types", "components"):
            if isinstance(node.get(key), Mapping):
                inner = join(path, key)
                node[key] = {name: self.component(item, join(inner, name), around) for name, item in node[key].items()}
        if isinstance(conditions := node.get("environment"), Mapping):
            inner = join(path, "environment")
            node["environment"] = {name: self._series(item, name, inner) for name, item in conditions.items()}
        if isinstance(blocks := node.get("blocks"), Mapping):
            inner = join(path, "blocks")
            node["blocks"] = {name: self._block(item, join(inner, name)) for name, item in blocks.items()}
        if "system" in node:
            node["system"] = self._block(node["system"], join(path, "system"))
        if path and "output" in node:
            node["output"] = self._output(node["output"], path)
        if not path and "demand" in node:
            node["demand"] = self._series(node["demand"], "demand", "")
        return node

    def _block(self, given: Any, path: str, depth: int = 0) -> Any:
        """With the series of output in it read. One that is nested too deeply is left for the check to refuse."""
        if depth > 3 * MAX_NESTING or not isinstance(given, Mapping | list):
            return given
        if isinstance(given, list):
            return [self._block(item, join(path, number), depth + 1) for number, item in enumerate(given, 1)]
        return {
            key: self._output(item, path) if key == "output" else self._block(item, join(path, key), depth + 1)
            for key, item in given.items()
        }

    def _file(self, name: Any, path: str, must_exist: bool = True) -> Path:
        file = self.folder / Text().read(name, path).replace("\\", "/")
        self.opened += 1
        if self.opened > MAX_FILES_OPENED:
            raise ModelError(f"more files are named than the limit of {MAX_FILES_OPENED}", path)
        if must_exist and not os.path.isfile(file):
            raise ModelError(f"there is no file '{file}'", path)
        return file

    def _assembly(self, file: Path, path: str) -> dict[str, Any]:
        document = moved(read_document(file, str(file), path, self.origin), file.parent, self.folder)
        if "tables" in document:
            self._add_tables(document, path)
        if dropped := [key for key in ("start", "storage", "costs", "uncertainty") if key in document]:
            self.origin.warnings.append(f"{path}: an assembly does not take {' or '.join(dropped)} from {file.name}")
        return {key: item for key, item in document.items() if key in ASSEMBLY or key not in _STUDY}

    def _add_tables(self, node: dict[str, Any], path: str) -> None:
        """The rows take the place of `tables`, so that they have paths, and a saved model holds each once."""
        at = join(path, "tables")
        entries = TABLES.read(given := node.pop("tables"), at)
        if not all(isinstance(node.get(key, {}), Mapping) for key in ("types", "components", "blocks")):
            return  # Checking the document will say what is wrong.
        types, components = ({str(k): v for k, v in node.get(key, {}).items()} for key in ("types", "components"))
        added: dict[str, Any] = {}
        labels: dict[str, None] = {}
        for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
            keys = entry if isinstance(entry, dict) else {"file": entry}
            file = self._file(keys["file"], join(at, number))
            equipment = _equipment(file, keys, list(types), path, self.origin)
            for name, line in equipment.lines.items():
                if name in components or name in added:
                    other = "another table" if name in added else "the model's 'components'"
                    raise ModelError(f"'{name}' is defined twice: here and in {other}", file=str(file), line=line)
            added |= equipment.components
            labels |= dict.fromkeys(equipment.labels)
        # A label becomes an empty type, so that a group can name it, unless something else has that name.
        taken = labels.keys() & {*components, *added, *node.get("blocks", {})}
        for keys in added.values():
            if keys.get("type") in taken:
                del keys["type"]
        empty: dict[str, Any] = {label: {} for label in labels if label not in taken}
        node |= {"components": components | added} | ({"types": types | empty} if empty else {})
        if not path:
            self.origin.tables = given
            self.origin.rows = (*(f"components.{name}" for name in added), *(f"types.{name}" for name in empty))

    def _output(self, given: Any, under: str) -> Any:
        """Returns an `output` with its file read: that of a series, or of a power curve."""
        if not isinstance(given, Mapping) or not given.keys() & {"of", "curve"}:
            return self._series(given, "output", under)
        if isinstance(given.get("curve", []), list | tuple):
            return given
        path = join(under, "output.curve")
        entry = CURVE_FILE.read(given["curve"], path)
        keys = entry if isinstance(entry, dict) else {"file": entry}
        file = self._file(keys.pop("file"), path)
        curve = read_curve(file, str(given.get("of", "")), **keys)
        self.origin.warnings += [f"{file.name}: {note}" for note in curve.notes]
        self.origin.places |= {join(path, number): (str(file), line) for number, line in enumerate(curve.lines, 1)}
        return {**given, "curve": curve.points}

    def _series(self, given: Any, quantity: Any, under: str) -> Any:
        if not isinstance(given, Mapping) or "file" not in given:
            return given
        path = join(under, quantity)
        words = {key: Text().read(given[key], join(path, key)) for key in ("sheet", "column", "unit") if key in given}
        skip = Whole(0).read(given["skip"], join(path, "skip")) if "skip" in given else None
        file = self._file(given["file"], join(path, "file"), must_exist=False)
        has_step, has_peak = "step" in given, "peak" in given
        request = Request(file, str(quantity), skip=skip, evenly_spaced=has_step, has_peak=has_peak, **words)
        samples = given.get("samples")
        if getattr(samples, "request", None) != request:
            self._file(given["file"], join(path, "file"))
            samples = read_series(request)
        return {**given, "samples": samples}


def moved(node: Any, old: Path, new: Path, key: str = "", parent: str = "") -> Any:
    """The document with the paths of its files made relative to another folder."""
    if isinstance(node, dict):
        return {name: moved(item, old, new, name, key) for name, item in node.items()}
    if isinstance(node, list):
        return [moved(item, old, new, key, parent) for item in node]
    *_, holder, last = f"{parent}.{key}".split(".")
    names_file = last in ("file", "tables") or (holder == "tables" and last.isdecimal())
    names_file |= (holder, last) == ("output", "curve")
    if not names_file or holder in ("types", "components", "blocks", "on_outage") or not isinstance(node, str):
        return node
    if os.path.isabs(node) or "\0" in node:
        return node
    target = (old / node.replace("\\", "/")).resolve()
    try:
        return Path(os.path.relpath(target, new.resolve())).as_posix()
    except ValueError:  # On another drive.
        return target.as_posix()
