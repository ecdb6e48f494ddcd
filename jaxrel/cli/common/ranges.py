"""The values of --vary."""

from collections.abc import Sequence

from jaxrel.cli.common.source import assignment
from jaxrel.errors import ModelError


def by_path(options: Sequence[str], example: str) -> dict[str, str]:
    texts: dict[str, str] = {}
    for path, text in (assignment(option, "--vary", example) for option in options):
        if path in texts:
            raise ModelError("it is varied twice. Give each path once", path, "--vary")
        texts[path] = text
    return texts


def quantities(text: str, separator: str, path: str) -> list[tuple[float, str]]:
    """Returns the numbers in the text, with their units.

    A unit after the last alone, as in '1,2,5 yr', holds for all.
    """
    from jaxrel.model.units import split_quantity

    parsed = []
    for piece in text.split(separator):
        if (pair := split_quantity(piece)) is None or "..." in text or ".." in pair[1] or pair[1].startswith("."):
            hint = "'jaxrel compare' sets other changes side by side" if piece.strip().isalpha() else "See --help"
            raise ModelError(f"'{piece.strip()}' is not a number. {hint}", path, "--vary")
        parsed.append(pair)
    if not any(unit for _, unit in parsed[:-1]):
        return [(amount, parsed[-1][1]) for amount, _ in parsed]
    if not all(unit for _, unit in parsed):
        raise ModelError("give a unit after every value, after the last alone, or after none", path, "--vary")
    return parsed


def written(values: Sequence[tuple[float, str]]) -> list[float | str]:
    return [f"{amount!r} {unit}" if unit else amount for amount, unit in values]


def bounds(text: str, path: str) -> list[float | str]:
    if text.count("..") != 1:
        raise ModelError(f"'{text}' is not a range. Write LOW..HIGH, as in 1..10", path, "--vary")
    return written(quantities(text, "..", path))
