"""The errors that bad input raises. The command prints them without a traceback and exits with 2."""

import contextlib
import difflib
import enum
import re
from collections.abc import Iterable, Iterator, Sequence

_OUT_OF_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|bad_alloc|cannot allocate memory", re.IGNORECASE)


class Code(enum.Enum):
    """The reasons that the program acts on. It looks at these codes, and never at the words of a message."""

    OTHER = enum.auto()
    UNKNOWN_KEY = enum.auto()
    NEVER_FAILS = enum.auto()
    NO_FAILURE_SEEN = enum.auto()
    FEW_FAILURES_SEEN = enum.auto()
    PRECISION = enum.auto()
    VISITS_SKIPPED = enum.auto()


class Reason(str):
    """A sentence for the user, with a code."""

    code = Code.OTHER


def coded(code: Code, text: str) -> Reason:
    """Returns the text as a reason that carries this code."""
    reason = Reason(text)
    reason.code = code
    return reason


def code_of(reason: str | None) -> Code:
    return reason.code if isinstance(reason, Reason) else Code.OTHER


def joined(*reasons: str | None) -> Reason:
    """Returns the engines' reasons as one sentence, with the code of the last."""
    given = list(dict.fromkeys(filter(None, reasons)))
    return coded(code_of(given[-1]), "; and ".join(given))


class ModelError(ValueError):
    """Input that cannot be used. Its text says where the fault is (file, line, path) and what it is."""

    def __init__(self, message: str, path: str = "", file: str = "", line: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.path = path
        self.file = file
        self.line = line

    def __str__(self) -> str:
        place = f"{self.file}, line {self.line}" if self.file and self.line else self.file
        return ": ".join(piece for piece in (place, self.path, self.message) if piece)


class Unavailable(ModelError):
    """The model is sound, but this engine cannot give this measure for it."""


@contextlib.contextmanager
def memory_errors() -> Iterator[None]:
    """Turns XLA's error for a lack of memory into a `MemoryError`. Only its words tell it from XLA's other errors."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if isinstance(error, ModelError) or not _OUT_OF_MEMORY.search(str(error)):
            raise
        raise MemoryError(str(error).partition("\n")[0]) from error


def lack_of_memory(error: MemoryError) -> str:
    """Returns the message for a run that has no memory left."""
    detail = f" ({str(error)[:200].rstrip('.')})" if str(error) else ""
    return f"the run needs more memory than this machine has, or lets it use{detail}"


def suggest(word: object, choices: Iterable[object], most: int = 3) -> str:
    """Returns a sentence that names the nearest valid words, or lists them when none is near."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), names, most, 0.6)
    if near:
        return "Did you mean " + " or ".join(f"'{names[name]}'" for name in near) + "?"
    if not names:
        return "There are none to choose from."
    return "Choose from: " + ", ".join(list(names.values())[:16]) + (", ..." if len(names) > 16 else ".")


def some(names: Sequence[str], most: int = 6) -> str:
    """Returns the names as a list in words. A long list is cut short, as in 'a, b and 7 more'."""
    rest = len(names) - most + 1
    return ", ".join(names) if len(names) <= most else f"{', '.join(names[: most - 1])} and {rest:,} more"


def with_article(noun: str) -> str:
    """Returns the noun with 'a' or 'an', as in 'a rate' and 'an energy'."""
    return f"{'an' if noun[0] in 'aeio' else 'a'} {noun}"


def counted(count: int, noun: str) -> str:
    """Returns the count with its noun, as in '1 row' and '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
