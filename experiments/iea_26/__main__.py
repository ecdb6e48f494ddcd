"""Sets the farm of IEA Wind Task 26 beside its published results, and gives its derivatives and its best plan."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ruamel.yaml import YAML

import jaxrel
from experiments.output import Output, parser, with_error
from jaxrel.results import Estimate

COST, BY_TIME, BY_ENERGY = "mean.cost_rate", "mean.time_availability", "mean.production_availability"
KINDS = {
    "Repairs": "mean.repair_cost",
    "Services": "mean.maintenance_cost",
    "Technicians and chartered vessels": "mean.crew_cost",
    "Boats": "mean.fixed_cost",
}
# With the production among them, a run also gives its losses.
MEASURES = [COST, BY_TIME, BY_ENERGY, *KINDS.values(), "mean.energy_cost", "mean.production"]
# Availability by time and by energy in per cent, and the direct cost in millions a year.
PUBLISHED = {"NOWIcob": (93.3, 92.6, 25.4), "ECN": (94.9, 94.8, 28.4)}

AFTER, STAY, TECHNICIANS = "crews.jack_up.charter.after", "crews.jack_up.charter.stay", "crews.technicians.size"
DERIVATIVES = {
    "crews.jack_up.charter.mobilisation": "The jack-up's mobilisation",
    STAY: "The jack-up's stay",
    "crews.jack_up.only_while.at_most.waves": "The jack-up's wave limit",
    "crews.technicians.only_while.at_most.waves": "The technicians' wave limit",
}
WEATHER = (
    "hourly weather, with the columns wind (m/s) and waves (m). The case's own is that of Horns Rev 3 from 1996 to "
    "2015, under library/code_comparison/iea26/weather in the repository WISDEM/WOMBAT"
)


def farm_under(weather: str) -> jaxrel.Model:
    document = YAML(typ="safe").load(Path(__file__).with_name("farm.yaml"))
    for series in document["environment"].values():
        series["file"] = weather
    return jaxrel.load(document)


def replacements_alone(farm: jaxrel.Model) -> jaxrel.Model:
    """Returns the turbines with the one job that needs the jack-up, whose stories are far shorter than the farm's."""
    modes = farm.to_dict()["types"]["turbine"]["modes"]
    changes = {f"types.turbine.modes.{mode}": None for mode in modes if mode != "replacement"}
    changes |= {f"crews.{crew.name}": None for crew in farm.system.crews if crew.name != "jack_up"}
    changes |= dict.fromkeys(["maintenance", "costs.fixed", "types.string", "types.cable", "types.transformer"])
    return farm.set(
        changes | {"components": {"turbines": {"type": "turbine", "count": 100}}, "system.sum": ["turbines"]}
    )


def scaled(estimate: Estimate, factor: float) -> str:
    stderr = estimate.stderr * factor if estimate.stderr and estimate.stderr > 1e-9 * abs(estimate.value) else None
    return with_error(Estimate(estimate.value * factor, stderr=stderr))


def comparison(out: Output, farm: jaxrel.Model, stories: int) -> None:
    # The published costs leave out the lost energy.
    found = jaxrel.simulate(farm.set({"costs.energy": 0}), measures=MEASURES, stories=stories, points=0)
    ours = ["jaxrel", scaled(found[BY_TIME], 100), scaled(found[BY_ENERGY], 100), scaled(found[COST], 1e-6)]
    theirs = ([tool, *map(str, figures)] for tool, figures in PUBLISHED.items())
    out.table("The three tools", ["", "By time (%)", "By energy (%)", "Direct cost (M€/yr)"], [*theirs, ours])
    out.table("Direct cost", ["Kind", "M€/yr"], ([kind, scaled(found[name], 1e-6)] for kind, name in KINDS.items()))
    losses = ([cause, scaled(share, 100)] for cause, share in found.losses.items())
    out.table("Lost energy", ["Cause", "Share (%)"], losses)


def derivatives(out: Output, farm: jaxrel.Model, stories: int) -> None:
    found, rows = jaxrel.sensitivity(farm, COST, wrt=DERIVATIVES, stories=stories), []
    for path, title in DERIVATIVES.items():
        unit, (derivative, elasticity, _) = farm.number(path).unit.text, found[path]
        at = f"{farm.parameters[path]:g} {unit}"
        rows.append([title, at, f"{scaled(derivative, 1e-3)} per {unit}", with_error(elasticity)])
    print(*found.notes, sep="\n")
    out.table("Derivatives of the cost with lost energy", ["By", "At", "k€/yr", "Elasticity"], rows)


def search(out: Output, model: jaxrel.Model, vary: dict[str, tuple[int, int]], stories: int) -> dict[str, float]:
    """Returns the best values, and tabulates the cost at each value of the first path."""
    found = jaxrel.optimize(model, vary, minimize=COST, stories=stories)
    print(*found.notes, found, sep="\n", end="\n\n")
    path, choice = next(iter(found.optimum.items()))
    rows = ([f"{value:g}", scaled(cost, 1e-6)] for value, cost in zip(choice.settings, choice.curve, strict=True))
    out.table(f"The search over {path}", ["Value", "Cost with lost energy (M€/yr)"], rows)
    return {path: choice.value for path, choice in found.optimum.items()}


def plans(out: Output, models: dict[str, jaxrel.Model], stories: int) -> None:
    rows = []
    for name, model in models.items():
        # Seeds 0 and 1 served the searches and their confirmations.
        found = jaxrel.simulate(model, measures=MEASURES, stories=stories, seed=2, points=0)
        crews = model.to_dict()["crews"]
        settings = crews["jack_up"]["charter"]["after"], model.parameters[STAY], crews["technicians"]["size"]
        costs = (scaled(found[cost], 1e-6) for cost in ("mean.crew_cost", "mean.energy_cost", COST))
        rows.append([name, *(f"{value:.3g}" for value in settings), scaled(found[BY_ENERGY], 100), *costs])
    headings = ["Plan", "After", "Stay (d)", "Technicians", "By energy (%)", "Crews", "Lost energy", "Whole cost"]
    out.table("The plans, in M€/yr", headings, rows)


def main(arguments: Sequence[str] | None = None) -> None:
    reader = parser("iea_26", __doc__, ["comparison", "derivatives", "optimum"])
    reader.add_argument("weather", metavar="WEATHER", help=WEATHER)
    given = reader.parse_args(arguments)
    farm, out = farm_under(given.weather), Output(given.out)
    for warning in farm.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    farm = farm.set({"mission": "2 yr"}) if given.quick else farm
    if "comparison" not in given.skip:
        comparison(out, farm, 64 if given.quick else 256)
    if "derivatives" not in given.skip:
        derivatives(out, farm, 32)
    if "optimum" not in given.skip:
        after, technicians = ((1, 2), (29, 30)) if given.quick else ((1, 6), (14, 30))
        charter = search(out, replacements_alone(farm), {AFTER: after, STAY: (3, 40)}, 32 if given.quick else 256)
        best = farm.set(charter | search(out, farm.set(charter), {TECHNICIANS: technicians}, 32))
        plans(out, {"The case": farm, "Best plan": best}, 64)


if __name__ == "__main__":
    try:
        main()
    except jaxrel.ModelError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
