"""The terminal's width, and what keeps users' text from acting on it."""

import os
import re
from typing import TextIO

WIDEST = 110  # Of text that is piped, too.

# Control characters but the line feed, marks that reverse the text, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def columns(stream: TextIO) -> int:
    """The width to wrap text at."""
    try:
        return min(os.get_terminal_size(stream.fileno()).columns or WIDEST, WIDEST)
    except (OSError, ValueError):
        return WIDEST
