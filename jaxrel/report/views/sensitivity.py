"""The derivatives of one measure."""

from typing import Any

from jaxrel.analysis.sensitivity import Effect, Sensitivity
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Table
from jaxrel.report.inputs import some
from jaxrel.results import Estimate

_MOST_ROWS, _MOST_BARS = 20, 15
_FAINT = 1e-14


def title(found: Sensitivity) -> str:
    return f"{found.model.name}: sensitivity of {found.measure} = {digits.estimate(found.value)}"


def headline(found: Sensitivity) -> list[tuple[str, Estimate]]:
    return [(found.measure, found.value)]


def data(found: Sensitivity) -> dict[str, Any]:
    def entries(effects: dict[str, Effect]) -> dict[str, Any]:
        return {path: effect._asdict() for path, effect in effects.items()}

    own = {"measure": found.measure, "measures": {found.measure: found.value}, "parameters": entries(found.parameters)}
    return own | ({"cross_check": entries(found.cross_check)} if found.cross_check else {})


def _values(found: Sensitivity) -> dict[str, Estimate]:
    model = found.model
    return {path: Estimate(float(at), model.number(path).unit.text, "") for path, at in model.parameters.items()}


def _written(at: Estimate) -> str:
    return f"{digits.number(at.value, 6)} {at.unit}".strip()


def _is_idle(effect: Effect) -> bool:
    """A zero from paired runs may be an effect too small to see."""
    return effect.derivative.value == 0 and effect.estimator in ("autodiff", "does not enter")


def _is_faint(effect: Effect) -> bool:
    """Terms that cancel leave this much behind, so an elasticity of 0 may come out as 1e-20."""
    return (
        effect.estimator == "autodiff" and effect.elasticity is not None and 0 < abs(effect.elasticity.value) < _FAINT
    )


def _columns(found: Sensitivity, at: dict[str, Cell]) -> tuple[list[str], list[Any]]:
    columns: dict[str, list[Cell]] = {
        "parameter": list(at),
        "at": list(at.values()),
        "elasticity": [found[path].elasticity for path in at],
        "derivative": [found[path].derivative for path in at],
    }
    if found.cross_check:
        columns["simulated derivative"] = [found.cross_check[path].derivative for path in at]
    if found.stories:
        columns["estimator"] = [(found.cross_check or found.parameters)[path].estimator for path in at]
    return list(columns), list(zip(*columns.values(), strict=True))


def tables(found: Sensitivity) -> list[Table]:
    values, effects = _values(found), found.parameters
    note = "An elasticity of 2 means that 1 % more of the number gives 2 % more of the measure."
    if any(found.model.number(path).unit.dimension.startswith("temperature") for path in effects):
        note += " Temperatures count in kelvin."
    if found.stories:
        note += f"\n{found.stories:,} stories, seed {found.seed}. ± is one standard error."
    whole = Table("Sensitivities", *_columns(found, {path: values[path] for path in effects}), note, only="data")
    if faint := [path for path, effect in effects.items() if _is_faint(effect)]:
        note = f"The elasticity is below {_FAINT:g}, and may be rounding alone, for {some(faint)}.\n{note}"
    if idle := [path for path, effect in effects.items() if _is_idle(effect)]:
        note = f"The derivative is 0 for {some(idle)}.\n{note}"
    left_out = {*faint, *idle}
    shown: dict[str, Cell] = {path: _written(values[path]) for path in effects if path not in left_out}
    return [whole, Table("", *_columns(found, shown), note, _MOST_ROWS, "readers")]


def charts(found: Sensitivity) -> list[Chart]:
    values = _values(found)
    # With its value, since more `failure` is worse for a rate and better for a mean time.
    bars = [
        (f"{path} ({_written(values[path])})", effect.elasticity)
        for path, effect in found.parameters.items()
        if effect.elasticity is not None
    ]
    bars = [bar for bar in bars if abs(bar[1].value) >= _FAINT][:_MOST_BARS] or bars[:_MOST_BARS]
    label, series = "elasticity (% of the measure per % of the number)", {"elasticity": [bar for _, bar in bars]}
    return [Bars(f"What drives {found.measure}", label, [name for name, _ in bars], series)] if bars else []  # type: ignore[arg-type]
