"""Finds the terminal's width, and escapes the characters in users' text that a terminal would act on."""

import os
import re
from typing import TextIO

WIDEST = 110  # The most columns that text takes, and the width of text that is piped.

# Control characters but the line feed, marks that reverse the text, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Returns the text with each unsafe character written as an escape."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def columns(stream: TextIO) -> int:
    """Returns the width to wrap text at."""
    try:
        return min(os.get_terminal_size(stream.fileno()).columns or WIDEST, WIDEST)
    except (OSError, ValueError):
        return WIDEST
