"""Which records are failures and which are censored, from the words and codes of a column."""

import enum
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column, squashed
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import Table, listed
from jaxrel.model.units import plain_text

_FAILED = "f, fail, failed, failure, broken, dead, died, death, event, exact, uncensored, repair, repaired, breakdown"
_CENSORED = (
    "s, c, rc, cens, censor, censored, right cens, right censored, susp, suspended, suspension, running, working, "
    "in service, operating, alive, survived, survivor, unfailed, not failed, no failure, no fail, nf, uf, "
    "end, end of watching, end of observation, last seen, retired, decommissioned, scrapped, sold, disposed"
)
# Whether each word says that the part failed, under any heading.
WORDS = {squashed(word): failed for failed, words in [(True, _FAILED), (False, _CENSORED)] for word in words.split(",")}
# These answer the heading's question.
ANSWERS = dict.fromkeys(["1", "yes", "y", "true", "t"], True) | dict.fromkeys(["0", "no", "n", "false"], False)
# An order with one of these states was carried out.
DONE = {"completed", "complete", "comp", "closed", "close", "done", "finished", "resolved", "teco", "clsd"}

# Words for work that was no repair, or was never done. They raise a question, and never decide it.
_OTHER_WORK = re.compile(
    r"\b(prevent\w*ive|predictive|cancel\w*|duplicate\w*|false alarm|nff|no (fault|failure|defect)|not failed|"
    r"still (running|working|in service))\b|^(pp?m|pdm|cbm)\d*\b"
)
_OTHER_WORK_IN_BRIEF = re.compile(
    r"\b(?<!not )(planned|scheduled|routine|periodic|annual|monthly|quarterly|weekly|inspect\w*|overhaul|servicing|"
    r"modification|upgrade|rejected|deferred|deleted|withdrawn|draft)\b|^(service|void|voided)$"
)
_BRIEF = 3  # The most words of a brief text. A longer one may well say that an inspection found the failure.
_MOST_VALUES = 12  # The most that one piece of advice names.

_LEGEND = re.compile(r"\b(\d) ?(?:[=:]|if|for) ?([^\W\d][^\d,;/()\[\]]*)")
_INSTALLED = ("installed", "install", "installation", "commissioned")


class Status(enum.Enum):
    CENSORED = enum.auto()
    FAILED = enum.auto()
    LEFT = enum.auto()  # It failed at some earlier age.
    INTERVAL = enum.auto()
    INSTALLED = enum.auto()
    OTHER = enum.auto()  # Work that was no repair. It need not end the observation of its asset.


_FURTHER_CODES = dict.fromkeys(["l", "lc", "left", "leftcens", "leftcensored"], Status.LEFT)
_FURTHER_CODES |= dict.fromkeys(["i", "ic", "interval", "intervalcens", "intervalcensored"], Status.INTERVAL)
_FURTHER_CODES |= dict.fromkeys(_INSTALLED, Status.INSTALLED) | {"right": Status.CENSORED}


def code(text: str) -> str:
    """Returns one spelling for a word or number, so that '1.0' is '1' and 'Right-censored' is 'rightcensored'."""
    parsed = numeral(text)
    if not parsed or parsed.unit:
        return squashed(text) or text
    return f"{parsed.value(parsed.digits[-4] if parsed.decimal == '?' else parsed.decimal):.15g}"


def label(text: str) -> str:
    """Returns one spelling for the name of an asset, a type or a mode. Unlike their codes, P1-1 and P11 differ."""
    return plain_text(text).casefold().rstrip(".")


def is_other_work(text: str) -> bool:
    """Returns whether the text names work that was no repair, or was never done."""
    words = " ".join(re.findall(r"[^\W_]+", text.lower()))
    return bool(_OTHER_WORK.search(words) or (words.count(" ") < _BRIEF and _OTHER_WORK_IN_BRIEF.search(words)))


def is_no_failure(text: str) -> bool:
    return is_other_work(text) or (len(text) > 2 and WORDS.get(code(text)) is False)


def cell_code(table: Table, row: Row, column: Column) -> str:
    return "" if table.is_blank(row, column) else code(table.text(row, column))


def failure_choices(table: Table, column: Column, rows: Iterable[Row], is_status: bool = False) -> list[Choice]:
    """Returns the likeliest ways to say which of the column's values are failures."""
    spellings: dict[str, str] = {}
    texts = ("" if table.is_blank(row, column) else table.text(row, column) for row in rows)
    counts = Counter(spellings.setdefault(code(text), re.sub(r'["$`\\!]', "", text)) for text in texts)
    values = [value for value, _ in counts.most_common()]
    likely = [value for value in values if not is_no_failure(value)]
    if 0 < len(likely) < len(values):
        selections = [likely] if len(likely) <= _MOST_VALUES else []
    elif "" in values and 2 < len(values) <= _MOST_VALUES:
        selections = [[value for value in values if value], [""]]
    else:
        selections = [[value] for value in values[:3]]
    choices = []
    for chosen in selections:
        prefix = "" if is_status and all(chosen) else f"{table.selector(column)}="
        condition = f"If the failures are the rows with {listed(chosen) if any(chosen) else 'an empty cell'}"
        choices.append(Choice(condition, [("failed", prefix + value) for value in chosen]))
    return choices


def read_status(table: Table, column: Column | bool, failure_codes: Mapping[Column, Collection[str]]) -> list[Status]:
    """Returns the status of each row. Under each column in `failure_codes`, a failure must have one of its codes."""
    if isinstance(column, bool) or column.place in {each.place for each in failure_codes}:
        statuses = [Status.FAILED if column else Status.CENSORED] * len(table.rows)
    else:
        statuses = _by_words(table, column)
    for each, failing in failure_codes.items():
        others = {}
        for place, row in enumerate(table.rows):
            its_code = cell_code(table, row, each)
            if its_code not in failing and statuses[place] in (Status.FAILED, Status.LEFT, Status.INTERVAL):
                is_end = WORDS.get(its_code) is False or its_code in ANSWERS or its_code == "e"
                statuses[place] = Status.CENSORED if is_end else Status.OTHER
                if its_code in _INSTALLED:
                    statuses[place] = Status.INSTALLED
                else:
                    others[its_code] = table.text(row, each)
        if others:
            table.notes.append(f"under '{each.heading}', took {listed(sorted(others.values()), 8)} as no failure")
    return statuses


def _by_words(table: Table, column: Column) -> list[Status]:
    codes = [cell_code(table, row, column) for row in table.rows]
    if column.role == "mode":
        # Any word but one for a survivor names a failure. A single letter, as in modes A, B and C, does too.
        answers = {each: bool(each) and (len(each) < 2 or WORDS.get(each, True)) for each in set(codes)}
        if answers.keys() & {"0", "s"}:
            message = "it may mark survivors by 0 or S, or name modes so. Empty those cells, or add a column 'event'"
            raise table.error(message, None, column)
        table.notes.append(f"took the {sum(not answers[each] for each in codes):,} rows with no such mode as censored")
    else:
        answers = _meanings(column, set(codes))
    meanings = _FURTHER_CODES | {each: Status.FAILED if failed else Status.CENSORED for each, failed in answers.items()}
    for row, each in zip(table.rows, codes, strict=True):
        if each not in meanings:
            raise _not_understood(table, row, column, set(codes))
    return [meanings[each] for each in codes]


def _meanings(column: Column, codes: set[str]) -> dict[str, bool]:
    """Returns whether each code that is understood means a failure, in a column that has these `codes`."""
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


def _not_understood(table: Table, row: Row, column: Column, codes: set[str]) -> Question:
    its_code = cell_code(table, row, column)
    name = table.selector(column)
    choices = failure_choices(table, column, (each for each in table.rows if not table.is_blank(each, column)), True)
    if not its_code:
        message = "it is empty. Write F for a failure, or S if the part was still working"
    elif its_code in ("0", "1"):
        message = "a censoring code of 0 or 1 is ambiguous, because programs disagree on it"
    else:
        message = f"'{table.text(row, column)[:40]}' says neither that it failed nor that it did not"
        if all(map(str.isdecimal, codes)):
            role = "failures" if column.role == "event" else "suspensions"
            choices.append(Choice(f"If it counts {role}", [("column", f"{role}={name}")]))
        choices.append(Choice("To leave the column out", [("ignore", name)]))
    return Question(table.error(message, row, column), choices)
