"""jaxrel fit"""

from typing import Annotated, Any

import typer

_FAMILIES = "exponential, weibull, lognormal, gamma, gompertz or normal. Repeatable. Default: all, ranked by AIC."


def fit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV or Excel file of lifetimes.")],
    distribution: Annotated[list[str] | None, typer.Option("--distribution", metavar="NAME", help=_FAMILIES)] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="Of the times, such as h or yr, and of the result.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            "--reference", metavar="T", help="With temperatures, the one to state the fit at, such as '40 C'."
        ),
    ] = None,
    sheet: Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The workbook's sheet.")] = None,
) -> Any:
    """Fit a distribution to lifetimes, by maximum likelihood.

    The columns are time, and optionally event (1 failed, 0 not yet), entry (the age when first seen), count and
    temperature. With --out fit.png, it plots the fit against the Kaplan-Meier curve.
    """
    from jaxrel.formats.lifetimes import fit

    return fit(file, distribution, unit=unit, reference=reference, sheet=sheet)
