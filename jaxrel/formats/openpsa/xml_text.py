"""XML as a tree that knows its lines. Nothing in a file can make the parser expand text or open another file."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from jaxrel.errors import ModelError
from jaxrel.formats.files import decode, read_bytes

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 100

_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]+)["']""")


@dataclass(slots=True, eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    children: list["Element"] = field(default_factory=list)
    has_text: bool = False

    def error(self, message: str) -> ModelError:
        return ModelError(message, file=self.file, line=self.line)

    def __getitem__(self, attribute: str) -> str:
        if not (value := self.attributes.get(attribute, "").strip()):
            raise self.error(f"<{self.tag}> needs the attribute '{attribute}'")
        return value


def read_xml(file: Path, shown: str, notes: list[str]) -> Element:
    """Returns the root element. Messages call the file `shown`."""
    text = _text(read_bytes(file, MAX_BYTES), shown, notes)
    blank_lines = text[: len(text) - len(text.lstrip())].count("\n")
    parser = expat.ParserCreate("utf-8")
    around = [Element("", {}, shown, 0)]  # The elements that are open, below one that holds the root.

    def refusal(message: str) -> ModelError:
        return ModelError(message, file=shown, line=blank_lines + parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(around) > MAX_DEPTH:
            raise refusal(f"elements are nested deeper than the limit of {MAX_DEPTH}")
        element = Element(tag, attributes, shown, blank_lines + parser.CurrentLineNumber)
        around[-1].children.append(element)
        around.append(element)

    def characters(data: str) -> None:
        around[-1].has_text |= not data.isspace()

    def doctype(name: str, system: str | None, public: str | None, has_own_definitions: bool) -> None:
        if system or public or has_own_definitions:
            raise refusal("a DOCTYPE that defines entities, or names an external entity or DTD, is refused. Remove it")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: around.pop()
    parser.CharacterDataHandler = characters
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text.lstrip().encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        message = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
        raise ModelError(message, file=shown, line=blank_lines + error.lineno) from None
    return around[0].children[0]


def _text(data: bytes, file: str, notes: list[str]) -> str:
    """Returns the text in the encoding that it declares, if that fits. Editors often save in another."""
    if declared := _DECLARED.match(data):
        try:
            if not codecs.lookup(name := declared[1].decode()).name.startswith("utf"):
                return data.decode(name)
        except (LookupError, ValueError):
            pass
    encodings: list[str] = []
    text = decode(data, file, encodings)
    notes += [f"{file}: {note}" for note in encodings]
    return text
