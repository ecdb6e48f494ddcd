"""YAML 1.2 to plain data and back, with the line of every path."""

import io
import re
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode
from ruamel.yaml.tokens import ScalarToken

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import MAX_NESTING, join

MAX_ALIASED_VALUES = 5_000_000

_TAG = "tag:yaml.org,2002:"


def parse(text: str, file: str = "") -> tuple[Any, dict[str, int]]:
    """Returns the data, and the line on which each path stands."""
    yaml = YAML(typ="safe", pure=True)
    try:
        root = yaml.compose(without_tabs(text))
        if root is None:
            return None, {}
        _size(root, {}, file)
        lines: dict[str, int] = {}
        return _convert(yaml, root, "", lines, file), lines
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = ". Indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        problem = ", ".join(filter(None, (error.context, error.problem)))
        raise ModelError(f"not valid YAML: {problem}{hint}", file=file, line=mark.line + 1 if mark else None) from None
    except (YAMLError, AssertionError) as error:
        raise ModelError(f"not valid YAML: {str(error).splitlines()[0]}", file=file) from None
    except RecursionError:
        raise ModelError(f"nested deeper than the limit of {MAX_NESTING} levels", file=file) from None


def without_tabs(text: str) -> str:
    """Returns the text with a space for each tab that only separates, which YAML allows and the parser does not."""
    if "\t" not in text:
        return text

    def spaced(line: re.Match[str]) -> str:
        indent, rest = line.groups()
        is_empty = not rest.strip() or rest.startswith("#")
        return (indent.replace("\t", " ") if is_empty else indent) + rest.replace("\t", " ")

    plain = re.sub(r"(?m)^([ \t]*)(.*)", spaced, text)
    characters = list(plain)
    for token in YAML(typ="safe", pure=True).scan(plain):
        if isinstance(token, ScalarToken) and token.style:
            # In quotes, and below the first line of a block of text, a tab belongs to the value.
            start, end = token.start_mark.index, token.end_mark.index
            start += len(text[start:end].partition("\n")[0]) if token.style in "|>" else 0
            characters[start:end] = text[start:end]
    return "".join(characters)


def _children(node: Node) -> list[Node]:
    if isinstance(node, MappingNode):
        return [value for _, value in node.value]
    return node.value if isinstance(node, SequenceNode) else []


def _size(node: Node, known: dict[int, int | None], file: str) -> int:
    """Returns how many values the node holds once aliases are spelt out, counted without spelling them out."""
    if id(node) not in known:
        known[id(node)] = None
        known[id(node)] = 1 + sum(_size(child, known, file) for child in _children(node))
    size = known[id(node)]
    if size is None:
        raise ModelError("an alias refers to a value that holds it", file=file, line=node.start_mark.line + 1)
    if size > len(known) + MAX_ALIASED_VALUES:
        message = f"its aliases expand to more than the limit of {MAX_ALIASED_VALUES:,} values"
        raise ModelError(message, file=file, line=node.start_mark.line + 1)
    return size


def _convert(yaml: YAML, node: Node, path: str, lines: dict[str, int], file: str) -> Any:
    """Returns the node as plain data, and enters the line of each path in `lines`."""
    line = node.start_mark.line + 1
    lines.setdefault(path, line)
    tag = str(node.tag).removeprefix(_TAG)
    if tag not in ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value"):
        raise ModelError(f"the YAML tag '{node.tag}' is not allowed", path, file, line)
    if isinstance(node, SequenceNode):
        return [_convert(yaml, item, join(path, n), lines, file) for n, item in enumerate(node.value, 1)]
    if not isinstance(node, MappingNode):
        if tag in ("map", "seq") or (tag == "int" and len(node.value) > 400):
            raise ModelError(f"'{node.value[:40]}' cannot be read as {tag}", path, file, line)
        try:
            return node.value if tag in ("str", "timestamp", "value") else yaml.constructor.construct_object(node)
        except (ValueError, KeyError, IndexError):
            raise ModelError(f"'{node.value[:40]}' cannot be read as {tag}", path, file, line) from None
    return _mapping(yaml, node, path, lines, file)


def _mapping(yaml: YAML, node: MappingNode, path: str, lines: dict[str, int], file: str) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key.value, str):
            raise ModelError("a key must be a name, not a list or a mapping", path, file, key.start_mark.line + 1)
        at = join(path, key.value)
        if str(key.tag) == f"{_TAG}merge":
            for source in value.value if isinstance(value, SequenceNode) else [value]:
                if not isinstance(source, MappingNode):
                    raise ModelError("'<<' takes a mapping or a list of them", path, file, key.start_mark.line + 1)
                inherited = _convert(yaml, source, path, lines, file) | inherited
        elif key.value in mapping:
            message = f"'{key.value}' is defined twice; it is also on line {lines[at]}"
            raise ModelError(message, at, file, key.start_mark.line + 1)
        else:
            lines[at] = key.start_mark.line + 1
            mapping[key.value] = _convert(yaml, value, at, lines, file)
    return inherited | mapping


def dump(data: object) -> str:
    stream = io.StringIO()
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = None  # A list or a mapping of plain values stands on one line.
    yaml.width = 120
    yaml.allow_unicode = True
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.indent(mapping=2, sequence=4, offset=2)
    try:
        yaml.dump(data, stream)
    except YAMLError as error:
        raise ModelError(f"a value cannot be written as YAML: {error}. Give it as text or a plain number") from None
    return stream.getvalue()
