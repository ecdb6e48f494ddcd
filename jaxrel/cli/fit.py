"""jaxrel fit"""

import functools
from typing import Annotated

import typer

from jaxrel.errors import ModelError
from jaxrel.showing import Shown

_FAMILIES = "exponential, weibull, lognormal, gamma, gompertz or normal. Repeatable. Default: all, ranked by AIC."
_COLUMN = "Name the column of time, event, censored, count, failures, suspensions, entry or temperature. Repeatable."
_UNIT = "Of the times, such as h or yr, and of the result."
_REFERENCE = "With temperatures, the one to state the fit at, such as '40 C'."
_IGNORE = "Leave out a column. Repeatable."
_FAILED = "The status that means a failure; any other is censored. Repeatable."


def fit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV or Excel file of lifetimes.")],
    distribution: Annotated[list[str] | None, typer.Option("--distribution", metavar="NAME", help=_FAMILIES)] = None,
    unit: Annotated[str | None, typer.Option("--unit", metavar="UNIT", help=_UNIT)] = None,
    reference: Annotated[str | None, typer.Option("--reference", metavar="T", help=_REFERENCE)] = None,
    sheet: Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The workbook's sheet.")] = None,
    column: Annotated[list[str] | None, typer.Option("--column", metavar="ROLE=HEADING", help=_COLUMN)] = None,
    ignore: Annotated[list[str] | None, typer.Option("--ignore", metavar="HEADING", help=_IGNORE)] = None,
    failed: Annotated[list[str] | None, typer.Option("--failed", metavar="VALUE", help=_FAILED)] = None,
) -> Shown:
    """Fit a distribution to lifetimes, by maximum likelihood.

    The columns are time, and optionally event (1 failed, 0 not yet), entry (the age when first seen), count and
    temperature. Or they count the failures and the suspensions at each time. With --out fit.png, it plots the fit
    against the Kaplan-Meier curve.
    """
    from jaxrel.formats.lifetimes import fit

    columns = _headings_by_role(column or [])
    reading = functools.partial(fit, sheet=sheet, columns=columns, ignore=ignore or (), failed=failed or ())
    return reading(file, distribution, unit=unit, reference=reference)


def _headings_by_role(given: list[str]) -> dict[str, str]:
    headings: dict[str, str] = {}
    for each in given:
        role, _, heading = (piece.strip() for piece in each.partition("="))
        if not heading:
            raise ModelError(f"expected ROLE=HEADING, as in count=Freq, not '{each}'", "--column")
        if headings.setdefault(role.lower(), heading) != heading:
            raise ModelError(f"two columns are named for '{role}'", "--column")
    return headings
