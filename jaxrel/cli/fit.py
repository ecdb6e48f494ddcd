"""jaxrel fit"""

import functools
from typing import Annotated

import typer

from jaxrel.errors import ModelError
from jaxrel.showing import Shown

_FAMILIES = "exponential, weibull, lognormal, gamma, gompertz or normal. Repeatable. Default: all, ranked by AIC."
_COLUMN = (
    "Name the column of time, event, censored, count, failures, suspensions, exposure, entry, temperature, working, "
    "found, installed, seen, asset, type or mode, by its heading or its number. Repeatable."
)
_UNIT = "The unit of the times and of the result, such as h or yr."
_REFERENCE = "With temperatures, the one at which to state the fit, such as '40 C'."
_IGNORE = "Leave out a column. Repeatable."
_FAILED = "The status that means a failure, or HEADING=VALUE. Any other value there means none. Repeatable."
_RESTORES = "For work orders, the share of its age that a repair takes away: 0 to 1. Default: estimated."
_BY = "Fit each type of part, or each failure mode. Repeatable."
_SINCE = "The date or age at which the records begin, for parts that are older."
_UNTIL = "The date or age up to which parts were watched, where the file does not say."
_INSTALLED = "The date on which the parts were new, where the file does not say."
_DATES = "day-first, month-first or year-first, where the file does not show which."
_INTO = "Write the fit and its uncertainty into this model file."
_AT = "Where --into writes it, such as types.pump. With --by, * stands for each name, or repeat it as NAME=PATH."


def fit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV or Excel file of field data.")],
    distribution: Annotated[list[str] | None, typer.Option("--distribution", metavar="NAME", help=_FAMILIES)] = None,
    unit: Annotated[str | None, typer.Option("--unit", metavar="UNIT", help=_UNIT)] = None,
    reference: Annotated[str | None, typer.Option("--reference", metavar="T", help=_REFERENCE)] = None,
    sheet: Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The workbook's sheet.")] = None,
    column: Annotated[list[str] | None, typer.Option("--column", metavar="ROLE=HEADING", help=_COLUMN)] = None,
    ignore: Annotated[list[str] | None, typer.Option("--ignore", metavar="HEADING", help=_IGNORE)] = None,
    failed: Annotated[list[str] | None, typer.Option("--failed", metavar="VALUE", help=_FAILED)] = None,
    repair_restores: Annotated[str | None, typer.Option("--repair-restores", metavar="X", help=_RESTORES)] = None,
    by: Annotated[list[str] | None, typer.Option("--by", metavar="type|mode", help=_BY)] = None,
    since: Annotated[str | None, typer.Option("--since", metavar="WHEN", help=_SINCE)] = None,
    until: Annotated[str | None, typer.Option("--until", metavar="WHEN", help=_UNTIL)] = None,
    installed: Annotated[str | None, typer.Option("--installed", metavar="DATE", help=_INSTALLED)] = None,
    dates: Annotated[str | None, typer.Option("--dates", metavar="ORDER", help=_DATES)] = None,
    into: Annotated[str | None, typer.Option("--into", metavar="MODEL", help=_INTO)] = None,
    at: Annotated[list[str] | None, typer.Option("--at", metavar="PATH", help=_AT)] = None,
    device: str | None = None,
) -> Shown:
    """Fit a distribution to lifetimes, inspections or work orders, by maximum likelihood.

    Lifetimes have the columns time and event (1 failed, 0 not yet). Inspections have 'last seen working' and 'found
    failed'. Work orders have asset, age and event (1 a repair, 0 the end of watching). Times may be dates: installed,
    failed and last seen. With --out fit.png, it plots the fit against the records.
    """
    from jaxrel.formats.lifetimes import fit

    columns = _headings_by_role(column or [])
    reading = functools.partial(fit, sheet=sheet, columns=columns, ignore=ignore or (), failed=failed or ())
    reading = functools.partial(reading, by=by or (), since=since, until=until, dates=dates, into=into, at=_paths(at))
    reading = functools.partial(reading, installed=installed, repair_restores=repair_restores)
    return reading(file, distribution, unit=unit, reference=reference, device=device)


def _paths(given: list[str] | None) -> str | dict[str, str] | None:
    if not given or (len(given) == 1 and "=" not in given[0]):
        return given[0] if given else None
    by_name = {name.strip(): path.strip() for name, _, path in (each.rpartition("=") for each in given)}
    if "" in by_name or len(by_name) < len(given):
        raise ModelError("give one PATH, or NAME=PATH once for each fit", "--at")
    return by_name


def _headings_by_role(given: list[str]) -> dict[str, str]:
    headings: dict[str, str] = {}
    for each in given:
        role, _, heading = (piece.strip() for piece in each.partition("="))
        if not heading:
            raise ModelError(f"expected ROLE=HEADING, as in count=Freq, not '{each}'", "--column")
        if headings.setdefault(role.lower(), heading) != heading:
            raise ModelError(f"two columns are named for '{role}'", "--column")
    return headings
