"""Refusals that an option settles."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxrel.errors import ModelError

Flag = tuple[str, str]  # An option of the command, without its dashes, and its value.


class Choice(NamedTuple):
    """One reading of a file, and the options that ask for it."""

    condition: str  # As in 'If it counts parts'.
    flags: list[Flag]

    def __str__(self) -> str:
        options = []
        for name, value in self.flags:
            is_bare = name != "ignore" and re.fullmatch(r"\w[\w-]*", value)
            options.append(f"--{name} {value}" if is_bare else f'--{name} "{value}"')
        return f"{self.condition}, give {' '.join(options)}"


class Question(ModelError):
    """The file can be read in several ways. Whoever catches this adds to the message those choices that work."""

    def __init__(self, error: ModelError, choices: Iterable[Choice]) -> None:
        super().__init__(error.message, error.path, error.file, error.line)
        self.choices = list(choices)
