"""Which records are failures and which are censored, from the words and codes of a column."""

import enum
import re
from collections.abc import Sequence

from jaxrel.errors import ModelError
from jaxrel.formats.tables.headings import Column, squashed
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.table import Table, listed
from jaxrel.model.units import plain_text

_FAILED = "f, fail, failed, failure, broken, dead, died, death, event, exact, uncensored, repair, repaired, breakdown"
_CENSORED = (
    "s, c, rc, cens, censor, censored, right cens, right censored, susp, suspended, suspension, running, working, "
    "in service, operating, alive, survived, survivor, unfailed, not failed, no failure, no fail, nf, uf, "
    "end, end of watching, end of observation, last seen"
)
# Whether each word says that the part failed, under any heading.
WORDS = {squashed(word): failed for failed, words in [(True, _FAILED), (False, _CENSORED)] for word in words.split(",")}
# These answer the heading's question.
ANSWERS = dict.fromkeys(["1", "yes", "y", "true", "t"], True) | dict.fromkeys(["0", "no", "n", "false"], False)

_LEGEND = re.compile(r"\b(\d) ?(?:[=:]|if|for) ?([^\W\d][^\d,;/()\[\]]*)")
_INSTALLED = ("installed", "install", "installation", "commissioned")


class Status(enum.Enum):
    CENSORED = enum.auto()
    FAILED = enum.auto()
    LEFT = enum.auto()  # It failed at some earlier age.
    INTERVAL = enum.auto()
    INSTALLED = enum.auto()


_OTHERS = dict.fromkeys(["l", "lc", "left", "leftcens", "leftcensored"], Status.LEFT)
_OTHERS |= dict.fromkeys(["i", "ic", "interval", "intervalcens", "intervalcensored"], Status.INTERVAL)
_OTHERS |= dict.fromkeys(_INSTALLED, Status.INSTALLED) | {"right": Status.CENSORED}


def code(text: str) -> str:
    """One spelling for each word or number, so that '1.0' is '1' and 'Right-censored' is 'rightcensored'."""
    parsed = numeral(text)
    if not parsed or parsed.unit:
        return squashed(text)
    return f"{parsed.value(parsed.digits[-4] if parsed.decimal == '?' else parsed.decimal):.15g}"


def label(text: str) -> str:
    """One spelling for each name of an asset, a type or a mode. Less is dropped than from a code: P1-1 is not P11."""
    return plain_text(text).casefold().rstrip(".")


def read_status(table: Table, column: Column, failure_codes: Sequence[str]) -> list[Status]:
    """Of each row. With `failure_codes`, any other value is censored."""
    texts = [table.text(row, column) for row in table.rows]
    codes = ["" if table.is_blank(row, column) else code(text) for row, text in zip(table.rows, texts, strict=True)]
    if column.role == "mode":
        # Any word but one for a survivor names a failure. A single letter, as in modes A, B and C, does too.
        answers = {each: bool(each) and (len(each) < 2 or WORDS.get(each, True)) for each in set(codes)}
        if answers.keys() & {"0", "s"}:
            message = (
                "it may mark survivors by 0 or S, or name a mode so. Leave their cells empty, or add a column 'event'"
            )
            raise table.error(message, None, column)
        if failure_codes:
            answers |= _as_told(table, column, set(codes) - {""}, failure_codes)
        table.notes.append(f"took the {sum(not answers[each] for each in codes):,} rows with no such mode as censored")
    elif failure_codes:
        answers = _as_told(table, column, set(codes) - {"", *_INSTALLED}, failure_codes)
    else:
        answers = _meanings(column, set(codes))
    meanings = _OTHERS | {each: Status.FAILED if failed else Status.CENSORED for each, failed in answers.items()}
    for row, text, each in zip(table.rows, texts, codes, strict=True):
        if each not in meanings:
            raise table.error(_not_understood(text, each, column), row, column)
    return [meanings[each] for each in codes]


def _as_told(table: Table, column: Column, codes: set[str], failure_codes: Sequence[str]) -> dict[str, bool]:
    failing = set(map(code, failure_codes))
    if absent := [given for given in failure_codes if code(given) not in codes]:
        has = f"It has {listed(sorted(codes), 8)}"
        raise ModelError(f"the column '{column.heading}' never has {listed(absent)}. {has}", "failed", table.file)
    if others := sorted(codes - failing):
        table.notes.append(f"under '{column.heading}', took {listed(others, 8)} as censored")
    return {each: each in failing for each in codes}


def _meanings(column: Column, codes: set[str]) -> dict[str, bool]:
    answers = ANSWERS | ({"f": False} if "t" in codes else {})
    meanings = {"e": False} if "f" in codes else {}
    meanings |= WORDS | {word: answer == (column.role == "event") for word, answer in answers.items()}
    if column.role == "censor":  # Programs disagree on whether 1 marks the failure.
        del meanings["0"], meanings["1"]
    # As in 'Status (0 = failed)'.
    legend = {digit: meanings.get(squashed(word)) for digit, word in _LEGEND.findall(column.heading.lower())}
    known = {digit: failed for digit, failed in legend.items() if failed is not None}
    if len(known) == 1 and len(others := codes - known.keys()) == 1 and others <= {"0", "1", "2"}:
        known[others.pop()] = not any(known.values())
    return meanings | known


def _not_understood(text: str, its_code: str, column: Column) -> str:
    if not its_code:
        return "it is empty. Write F for a failure, or S if the part was still working"
    if its_code in ("0", "1"):
        ambiguity = "a censoring code of 0 or 1 is ambiguous, because programs disagree on it"
        return f"{ambiguity}. Say which is a failure, with --failed 1 or --failed 0"
    counts = "failures" if column.role == "event" else "suspensions"
    other = f'If it counts parts, give --column "{counts}={column.heading}"' if its_code.isdecimal() else ""
    return (
        f"'{text[:40]}' says neither that it failed nor that it did not. Write F or S, or name the code of a failure "
        f"with --failed. {other or 'Or leave the column out with --ignore'}"
    )
