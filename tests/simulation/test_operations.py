"""Jobs, charters, power curves and losses, against timelines worked out by hand and against closed forms."""

import functools

import numpy as np
import pytest

import jaxrel
from jaxrel.errors import ModelError
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.simulation.recorders import losses

YEAR = 8760
WIND = {"values": [2, 6, 10, 30, 12, 12, 1, 7], "unit": "m/s", "step": "5 h"}
CURVE = {"of": "wind", "curve": [["3 m/s", "0 MW"], ["11 m/s", "3 MW"], ["25 m/s", "3 MW"]]}


def once(at, repair, **keys):
    """A part that fails at that hour, and not again in a short mission."""
    return {"failure": {"fixed": "1000 h"}, "age": f"{1000 - at} h", "repair": {"fixed": f"{repair} h"}, **keys}


def farm(**changes):
    turbine = {"count": 3, "capacity": "3 MW", "failure": "200 h", "repair": "30 h", "output": CURVE}
    plant = {"components": {"turbine": turbine, "cable": {"failure": "900 h", "repair": "20 h"}}}
    plant |= {"system": {"series": ["cable", {"sum": ["turbine"]}]}, "environment": {"wind": WIND}}
    return jaxrel.Model(mission="333 h", demand="potential", costs={"energy": "90 /MWh"}, **plant).set(changes)


@pytest.mark.slow
def test_a_small_job_passes_a_large_one_and_a_charter_comes_and_goes():
    """'a' has 2 of 3 technicians from 10 to 30 h. 'b' needs 3, so 'c' passes it, and it runs from 30 to 35 h.

    'd' calls the crane at 40 h. That comes at 55 h, works 6 h before the waves rise at 61 h, and ends at 74 h.
    """
    parts = {
        "a": once(10, 20, needs={"technicians": 2}),
        "b": once(12, 5, needs={"technicians": 3}),
        "c": once(14, 4, needs={"technicians": 1}),
        "d": once(40, 10, needs={"technicians": 1, "crane": 1}),
    }
    charter = {"mobilisation": "15 h", "fee": 1000, "stay": "8 h"}
    crane = {"size": 1, "cost": "10 /h", "charter": charter, "only_while": {"at_most": {"waves": "2 m"}}}
    model = jaxrel.Model(
        mission="100 h",
        demand="full",
        environment={"waves": {"values": [2] * 61 + [3] * 9 + [1] * 30, "unit": "m", "step": "1 h"}},
        components=parts,
        system={"sum": list(parts)},
        crews={"technicians": {"size": 3, "cost": "1 /h"}, "crane": crane},
        costs={"fixed": "2 /h"},
    )
    result, down = jaxrel.simulate(model, stories=2), {"a": 20, "b": 23, "c": 4, "d": 34}
    shares = {name: hours / sum(down.values()) for name, hours in down.items()}
    assert {name: each.value for name, each in result.losses.items()} == pytest.approx(shares)
    assert result.mean.cost_rate.value * 100 / YEAR == pytest.approx(1000 + 10 * 19 + 3 * 100 + 2 * 100)


@pytest.mark.slow
def test_skipped_visits_get_a_note():
    """Of the visits at 20, 40, 60 and 80 h, the second finds the part down."""
    task = {"round": {"of": "a", "every": "20 h", "restores": 0, "cost": 1}}
    model = jaxrel.Model(mission="90 h", components={"a": once(35, 10)}, system="a", maintenance=task)
    assert any("25 % of the visits of 'round' were skipped" in note for note in jaxrel.simulate(model, stories=2).notes)


@pytest.mark.slow
@pytest.mark.parametrize("demand", ["potential", "full"])
def test_a_farm_that_one_curve_scales_agrees_with_the_exact_engine(demand):
    """The mission ends within a step of the wind, and the curves' points fall within others."""
    model = farm(demand=demand)
    assert Run(model, Options()).tables.scaled is not None
    exact = jaxrel.run(model, method="exact", points=8)
    simulated = jaxrel.simulate(model, stories=40_000, points=8)
    assert {"mean.production_availability", "mean.time_availability", "mean.eens"} < exact.measures.keys()
    for name in exact.measures.keys() & simulated.measures.keys():
        assert abs(simulated[name].value - exact[name].value) <= 4 * simulated[name].stderr + 1e-9, name
    for what in ("production", "unavailability", "up"):
        ours, theirs = simulated.curves[what], exact.curves[what]
        assert (np.abs(ours.values - theirs.values) <= 4 * ours.stderr + 1e-8).all(), what


@pytest.mark.slow
def test_a_checkpoint_without_losses_gets_a_note(tmp_path, monkeypatch):
    simulate = functools.partial(jaxrel.simulate, farm(), points=8, checkpoint=tmp_path / "farm.checkpoint")
    with monkeypatch.context() as patch:
        whole = Totals.state
        patch.setattr(Totals, "state", lambda self: {k: v for k, v in whole(self).items() if losses.BREAKDOWN not in k})
        first = simulate(stories=512)
    extended = simulate(stories=1024)
    assert first.losses and not extended.losses
    assert [any("no losses by cause" in note for note in each.notes) for each in (first, extended)] == [False, True]


def test_availability_by_time_and_by_production_in_the_long_run():
    solution = jaxrel.solve(farm())
    share = 200 / 230 * 900 / 920
    potential = np.interp(WIND["values"], [3, 11, 25], [0, 3, 3], 0, 0).mean() * 3
    assert solution.steady.time_availability == pytest.approx(share)
    assert solution.steady.production_availability == pytest.approx(share)
    assert solution.steady.eens == pytest.approx((1 - share) * potential * YEAR)


def test_jobs_that_take_several_members_make_a_chain():
    """With 3 technicians and 2 for each job, only one job runs at a time."""
    parts = {"pumps": {"count": 3, "failure": "5 /yr", "repair": "20 /yr", "needs": {"technicians": 2}}}
    model = jaxrel.Model(components=parts, system={"parallel": ["pumps"]}, crews={"technicians": {"size": 3}})
    weights = np.cumprod([1, 3 / 4, 2 / 4, 1 / 4])
    assert jaxrel.solve(model).steady.unavailability == pytest.approx(weights[-1] / weights.sum())


def test_a_calm_that_would_count_as_lost_energy_gets_a_warning():
    assert any("demand: potential" in warning for warning in farm(demand="full").warnings)
    assert not farm().warnings


TEAM, STAY = {"size": 2, "serves": "turbine"}, {"stay": "1 d"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"crews.team": {"size": 2}, "components.turbine.needs": {"team": 3}}, "repair of 'turbine' can never start"),
        ({"crews.team": TEAM | {"only_while": {"at_most": {"wind": "0.5 m/s"}}}}, "'turbine' can never start"),
        ({"crews.team": TEAM | {"only_while": {"at_most": {"wind": "5 km/h"}}}}, "does not fit environment.wind"),
        ({"crews.team": TEAM | {"only_while": {"at_most": {"waves": "2 m"}}}}, "the environment has no 'waves'"),
        ({"crews.team": TEAM | {"charter": STAY | {"after": 4}}}, "at most 3 jobs can wait for 'team'"),
        ({"crews.team": TEAM | {"charter": STAY, "order": "priority"}}, "Add 'interrupts: false'"),
        ({"crews.team": TEAM | {"interrupts": False}}, "goes with 'order: priority'"),
        ({"components.turbine.needs": {"tem": 1}, "crews.team": TEAM}, "no crew 'tem'"),
        (
            {"maintenance.m": {"of": "cable", "every": "1 yr", "only_while": {"at_least": {"wind": "40 m/s"}}}},
            "the task 'm' can never start",
        ),
        ({"components.turbine.output.curve.3.2": "4 MW"}, "above the capacity"),
        ({"components.turbine.output.curve.2.1": "2 m/s"}, "must rise"),
        ({"components.turbine.output.of": "gusts"}, "the environment has no 'gusts'"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ModelError, match=message):
        farm(**changes)
