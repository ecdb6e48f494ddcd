"""Changes some values of a YAML or JSON file, and keeps the rest: comments, order, spacing and encoding."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ruamel.yaml import YAML
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from jaxrel.errors import ModelError
from jaxrel.formats import yaml_text

_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_PLAIN = re.compile(r"(?!(true|false|null)$)([^\W\d]|[\d.e+-]+ (?=[^\W\d]|/))[\w./%+-]*", re.IGNORECASE)
_ALIAS = re.compile(r"\s*:\s*(\*[^\s,\]}]+)")
_WIDTH = 120
_MAX_SPLICES = 10_000


def inline(value: object) -> str:
    """Returns the value as YAML on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{inline(key)}: {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    return value if isinstance(value, str) and _PLAIN.fullmatch(value) else json.dumps(value, ensure_ascii=False)


def _block(key: str, value: object, indent: int) -> list[str]:
    """Returns the lines of an entry: just one, if it fits or there are only plain names and values to spread out."""
    line = f"{' ' * indent}{inline(key)}: {inline(value)}"
    if len(line) <= _WIDTH or not isinstance(value, Mapping):
        return [line]
    if not any("." in name or isinstance(item, Mapping) for name, item in value.items()):
        return [line]
    inner = (each for name, item in value.items() for each in _block(name, item, indent + 2))
    return [f"{' ' * indent}{inline(key)}:", *inner]


class _Splice(NamedTuple):
    """New text in the place of the characters from `start` to `end`."""

    start: int
    end: int
    text: str


class Source:
    """The text of a model file, with its data in `document` and the places of its values in `root`."""

    def __init__(self, data: bytes, file: str) -> None:
        self.file = file
        self.mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
        for encoding in [_MARKS[self.mark]] if self.mark else ["utf-8", "cp1252"]:
            try:
                self._read(data[len(self.mark) :].decode(encoding))
                self.encoding = encoding
                break
            except (UnicodeDecodeError, ModelError):
                continue
        else:
            raise ModelError("its encoding could not be kept. Save it as UTF-8", file=file)
        self.newline = "\r\n" if "\r\n" in self.text else "\n"

    def _read(self, text: str) -> None:
        self.text = text
        # The text as `read_document` sees it, but with every character in its place.
        self.masked = re.sub(r"(?m)^```\w*(?=\r?$)", lambda fence: " " * len(fence[0]), text.replace("\xa0", " "))
        self.document = yaml_text.parse(self.masked, self.file)[0]
        self.root = YAML(typ="safe", pure=True).compose(yaml_text.without_tabs(self.masked))

    def rewritten(self, document: dict[str, Any]) -> bytes:
        """Returns the file with this document. It makes one splice at a time, and parses the text again after each."""
        comments = Counter(self._comments(0, len(self.text)))
        try:
            for _ in range(_MAX_SPLICES):
                if not (splice := next(self._splices(self.root, self.document, document), None)):
                    break
                before = self.document
                self._read(self._spliced(splice))
                if self.document == before:
                    break
            if self.document == document and comments <= Counter(self._comments(0, len(self.text))):
                return self.mark + self.text.encode(self.encoding)
        except (ModelError, UnicodeEncodeError):
            pass
        raise ModelError(
            "this cannot be changed without changing more of the file, as where other values refer to it by an anchor. "
            "The file is left as it is",
            file=self.file,
        )

    def _spliced(self, splice: _Splice) -> str:
        """Returns the text after the splice. The comments of what is replaced move above its first line."""
        start, end, new = splice
        line = self._line_start(start)
        indent = re.match(" *", self.text[line:])[0]  # type: ignore[index]
        kept = "".join(f"{indent}{comment}{self.newline}" for comment in self._comments(start, end))
        return self.text[:line] + kept + self.text[line:start] + new.replace("\n", self.newline) + self.text[end:]

    def _comments(self, start: int, end: int) -> list[str]:
        """Returns the comments between two places. A '#' within a value begins none."""
        if "#" not in self.masked[start:end]:
            return []
        bare = list(self.masked)
        for node in _scalars(self.root, set()):
            first, last = node.start_mark.index, node.end_mark.index
            bare[first:last] = "x" * (last - first)
        spans = (match.span() for match in re.finditer(r"#[^\r\n]*", "".join(bare[start:end])))
        return [self.text[start + first : start + last].rstrip() for first, last in spans]

    def _line_start(self, index: int) -> int:
        return self.text.rfind("\n", 0, index) + 1

    def _line_end(self, index: int) -> int:
        if self.text[index - 1] == "\n":  # A block of text ends with its own line break.
            return index - len(self.newline)
        return re.compile(r"[^\r\n]*").match(self.text, index).end()  # type: ignore[union-attr]

    def _end(self, key: Node, node: Node) -> int:
        """Returns where a value's own text ends. The parser's mark for a block lies after the comments below it."""
        if alias := _ALIAS.match(self.masked, key.end_mark.index):
            return alias.end()
        if isinstance(node, MappingNode) and not node.flow_style:
            return self._end(*node.value[-1])
        if isinstance(node, SequenceNode) and not node.flow_style:
            last = node.value[-1]
            return self._end(last, last) if last.start_mark.index > node.start_mark.index else node.end_mark.index
        return node.end_mark.index

    def _text(self, value: object) -> str:
        return json.dumps(value) if self.file.lower().endswith(".json") else inline(value)

    def _splices(self, node: MappingNode, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[_Splice]:
        """Yields the splices that turn `old` into `new`. Additions go first, so that no mapping is ever left empty."""
        pairs = {key.value: (key, value) for key, value in node.value}
        for name, item in new.items():
            if name in old and old[name] == item:
                continue
            if name not in pairs:
                yield self._addition(node, name, item)
                continue
            key, value = pairs[name]
            is_alias = bool(_ALIAS.match(self.masked, key.end_mark.index))
            if isinstance(value, MappingNode) and isinstance(item, Mapping) and item and value.value and not is_alias:
                yield from self._splices(value, old[name], item)
            elif is_alias or not (isinstance(value, ScalarNode) or value.flow_style):
                yield _Splice(key.end_mark.index, self._end(key, value), f": {self._text(item)}")
            else:
                yield _Splice(value.start_mark.index, value.end_mark.index, self._text(item))
        for index, (key, value) in enumerate(node.value):
            if key.value in old and key.value not in new:
                start, end = key.start_mark.index, self._end(key, value)
                if not node.flow_style:
                    yield _Splice(self._line_start(start), self.text.find("\n", end - 1) + 1 or len(self.text), "")
                elif index:
                    yield _Splice(self._end(*node.value[index - 1]), end, "")
                else:
                    yield _Splice(start, node.value[1][0].start_mark.index, "")

    def _addition(self, node: MappingNode, name: str, item: object) -> _Splice:
        """Returns the splice that adds an entry at the end of a mapping, in its style."""
        end = self._end(*node.value[-1])
        first_key = node.value[0][0].start_mark
        if not node.flow_style:
            return _Splice(
                self._line_end(end), self._line_end(end), "\n" + "\n".join(_block(name, item, first_key.column))
            )
        gap = "\n" + " " * first_key.column if first_key.line > node.start_mark.line else " "
        return _Splice(end, end, f",{gap}{self._text(name)}: {self._text(item)}")


def _scalars(node: Node, seen: set[int]) -> Iterator[Node]:
    if id(node) not in seen:
        seen.add(id(node))
        if isinstance(node, ScalarNode):
            yield node
        else:
            children = [each for pair in node.value for each in pair] if isinstance(node, MappingNode) else node.value
            for child in children:
                yield from _scalars(child, seen)
