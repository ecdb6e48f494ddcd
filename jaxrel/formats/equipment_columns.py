"""The columns of a table of equipment that the user names, and those that must not be left out in silence."""

import re
from collections.abc import Collection, Mapping, Sequence

from jaxrel.formats.tables.headings import Column, spaced
from jaxrel.formats.tables.table import Table, cell_text, is_number

# What a column may hold if the table has no other for that: its role, the usual heading, and a pattern for others.
_USES = [
    (
        "count",
        "Quantity",
        r"^(total |installed )?(n|nos?|nr|num|number|units|pcs|pieces|population|amount|sets)( off?\b.*| in \w+|"
        r" installed| fitted| per \w+)?$|\b(qty|quantit\w+|count|anzahl)\b",
    ),
    ("mttr", "MTTR", r"repair|restor|down ?time|outage (time|dur|h)|replacement time|to (replace|fix)|recover|ttr"),
    ("failure_rate", "Failure rate", r"(fail|fault|trip|outage|hazard).*(rate|freq|per )|^λ"),
    ("mttf", "MTTF", r"mt[tb]f|mean (life|up ?time)|to fail"),
    ("repair_delay", "Repair delay", r"logistic|delay|waiting|travel|\bmldt\b"),
]
_NO_FIGURE = re.compile(r"cost|price|\bmin(imum)? down|planned|scheduled|source|ref|year$")
_FACTOR = re.compile(r"duty cycle|multiplier|\b(pi|π|stress|environment\w*|quality|adjust\w*|correction) factor")
_PRESENT = re.compile(r"(is )?(included?|in service|in use|active|enabled|installed|fitted)")
_ABSENT = re.compile(r"retired|decommissioned|out of service|removed|mothballed|scrapped|not installed|inactive")
_REDUNDANT = re.compile(r".*redundan.*|(duty ?/ ?)?stand-?by|\d ?(oo|of|out of) ?\d|n ?\+ ?\d|(in )?parallel")
_REDUNDANCY = re.compile(r"redundan|required|needed|voting")
_NO = {"no", "n", "false", "0", "none"}


def assign(table: Table, named: Mapping[str, str], ignored: Sequence[str]) -> None:
    """Gives the `named` columns their roles, and takes away those that are `ignored` or had such a role."""
    roles = {table.named(heading, "columns").place: role for role, heading in named.items()}
    unwanted = {table.named(heading, "ignore").place for heading in ignored}
    if len(roles) < len(named) or unwanted & roles.keys():
        raise table.error("one column is named for two things")
    kept = [each for each in table.columns if each.place in roles or each.role not in named]
    table.columns = [c._replace(role=roles.get(c.place, c.role)) for c in kept if c.place not in unwanted]


def check_left_out(table: Table, left_out: Sequence[Column], lacking: Collection[str], is_alone: bool) -> None:
    """Refuses a column that is left out and could change the answer.

    `lacking` are the roles that no column in use has. A table that `is_alone` is in no model, and is a series.
    """
    for column in left_out:
        heading = spaced(column.heading)
        cells = [cell_text(row.cells[column.place]).lower() for row in table.rows if not table.is_blank(row, column)]
        has_figures = bool(cells) and all(map(is_number, cells)) and not _NO_FIGURE.search(heading)
        uses = ((role, usual) for role, usual, pattern in _USES if role in lacking and re.search(pattern, heading))
        role, usual_heading = next(uses, ("", ""))
        is_redundant = any(map(_REDUNDANT.fullmatch, cells)) or (_REDUNDANCY.search(heading) and set(cells) - _NO)
        if has_figures and role and (role != "count" or _could_be_counts(heading, cells)):
            advice = f"To use it, head it '{usual_heading}'"
            if not is_alone:
                advice += f", or give 'columns: {{{role}: {column.place + 1}}}'"
        elif has_figures and _FACTOR.search(heading) and set(cells) - {"1", "1.0", "100", "100 %", "100%"}:
            advice = "If it scales the failure rates, multiply them by it"
        elif any(map(_ABSENT.fullmatch, cells)) or (_PRESENT.fullmatch(heading) and set(cells) & _NO):
            advice = "To leave out a part that is not in service, begin its row with '# '"
        elif is_alone and is_redundant:
            advice = "A table alone is a series, so list it under a model's 'tables', and write the 'system'"
        else:
            continue
        option = "delete it" if is_alone else f"give 'ignore: [{column.place + 1}]' in its entry under 'tables'"
        message = f"it could change the answer, and is not taken into account. {advice}. Otherwise {option}"
        raise table.error(message, None, column)


def _could_be_counts(heading: str, cells: list[str]) -> bool:
    """Returns whether the cells are whole numbers that are neither all 1, nor the numbers of rows or assets."""
    if not all(map(str.isdecimal, cells)):
        return False
    numbers = [int(each[:15]) for each in cells]
    is_identifier = heading in ("no", "nr", "num", "number", "n") and len(set(numbers)) == len(numbers)
    return set(numbers) != {1} and not (is_identifier and (numbers == sorted(numbers) or min(numbers) >= 100))
