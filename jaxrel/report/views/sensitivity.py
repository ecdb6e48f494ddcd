"""The derivatives of one measure."""

from jaxrel.analysis.sensitivity import Effect, Sensitivity
from jaxrel.errors import some
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Table
from jaxrel.results import Estimate

_MOST_ROWS, _MOST_BARS = 20, 15
_FAINT = 1e-14


def title(result: Sensitivity) -> str:
    return f"{result.model.name}: sensitivity of {result.measure} = {digits.estimate(result.value)}"


def headline(result: Sensitivity) -> list[tuple[str, Estimate]]:
    return [(result.measure, result.value)]


def data(result: Sensitivity) -> dict[str, object]:
    def entries(effects: dict[str, Effect]) -> dict[str, object]:
        return {path: effect._asdict() for path, effect in effects.items()}

    measures = {result.measure: result.value}
    fields: dict[str, object] = {
        "measure": result.measure,
        "measures": measures,
        "parameters": entries(result.parameters),
    }
    return fields | ({"cross_check": entries(result.cross_check)} if result.cross_check else {})


def _values(result: Sensitivity) -> dict[str, Estimate]:
    model = result.model
    return {path: Estimate(float(at), model.number(path).unit.text, "") for path, at in model.parameters.items()}


def _written(at: Estimate) -> str:
    return f"{digits.number(at.value, 6)} {at.unit}".strip()


def _is_idle(effect: Effect) -> bool:
    """Returns whether the derivative is surely 0. A zero from paired runs may be an effect too small to see."""
    return effect.derivative.value == 0 and effect.estimator in ("autodiff", "does not enter")


def _is_faint(effect: Effect) -> bool:
    """Returns whether the elasticity may be rounding alone. Terms that cancel can leave 1e-20 in place of 0."""
    return effect.estimator == "autodiff" and 0 < abs(float(effect.elasticity or 0)) < _FAINT


def _is_noise(effect: Effect) -> bool:
    """Returns whether the derivative's 95 % interval holds 0."""
    return abs(effect.derivative.value) < 1.96 * (effect.derivative.stderr or 0.0)


def _columns(result: Sensitivity, at: dict[str, Cell]) -> tuple[list[str], list[tuple[Cell, ...]]]:
    columns: dict[str, list[Cell]] = {"parameter": list(at), "at": list(at.values())}
    columns["elasticity"] = [result[path].elasticity for path in at]
    columns["derivative"] = [result[path].derivative for path in at]
    if result.cross_check:
        columns["simulated derivative"] = [getattr(result.cross_check.get(path), "derivative", None) for path in at]
    if result.stories:
        columns["estimator"] = [result.cross_check.get(path, result[path]).estimator for path in at]
    return list(columns), list(zip(*columns.values(), strict=True))


def tables(result: Sensitivity) -> list[Table]:
    values = _values(result)
    effects = result.parameters
    note = "An elasticity of 2 means that 1 % more of the number gives 2 % more of the measure."
    if any(result.model.number(path).unit.dimension.startswith("temperature") for path in effects):
        note += " Temperatures count in kelvin."
    if result.stories:
        note += f"\n{result.stories:,} stories, seed {result.seed}. ± is one standard error."
    whole = Table("Sensitivities", *_columns(result, {path: values[path] for path in effects}), note, only="data")
    if faint := [path for path, effect in effects.items() if _is_faint(effect)]:
        note = f"The elasticity is below {_FAINT:g}, and may be rounding alone, for {some(faint)}.\n{note}"
    if idle := [path for path, effect in effects.items() if _is_idle(effect)]:
        note = f"The derivative is 0 for {some(idle)}.\n{note}"
    if noisy := [path for path, effect in effects.items() if _is_noise(effect)]:
        note = f"Not significant, so more stories are needed to tell even the sign: {some(noisy)}.\n{note}"
    left_out = {*faint, *idle}
    shown: dict[str, Cell] = {path: _written(values[path]) for path in effects if path not in left_out}
    return [whole, Table("", *_columns(result, shown), note, _MOST_ROWS, "readers")]


def charts(result: Sensitivity) -> list[Chart]:
    values = _values(result)
    # Each bar names the number's value, since more `failure` is worse for a rate and better for a mean time.
    elasticities = {path: effect.elasticity for path, effect in result.parameters.items()}
    bars = [(f"{path} ({_written(values[path])})", each) for path, each in elasticities.items() if each is not None]
    bars = [bar for bar in bars if abs(bar[1].value) >= _FAINT][:_MOST_BARS] or bars[:_MOST_BARS]
    label = "elasticity (% of the measure per % of the number)"
    series = {"elasticity": [bar for _, bar in bars]}
    return [Bars(f"What drives {result.measure}", label, [name for name, _ in bars], series)] if bars else []
