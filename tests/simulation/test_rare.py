"""Importance sampling is unbiased, and its error bars are honest."""

import numpy as np
import pytest

import jaxrel

NAMES = ("mean.unavailability", "mean.failure_frequency", "mean.outage_duration", "final.reliability")


@pytest.mark.slow
def test_error_bars_hold_over_many_seeds():
    model = jaxrel.Model(
        mission="10 yr",
        environment={"temperature": "50 C"},
        types={
            "pump": {
                "failure": "0.01 /yr",
                "repair": "24 h",
                "stress": {"doubling": {"every": "10 K", "reference": "40 C"}},
            }
        },
        components={
            "pumps": {"type": "pump", "count": 2},
            "diesel": {"failure": "0.1 /yr", "repair": "9 h", "start_failure": 0.02},
        },
        common_cause={"flood": {"of": "pumps", "beta": 1e-4}},
        crews={"site": {"size": 1, "serves": "all"}},
        system={"standby": {"of": [{"parallel": ["pumps"]}, "diesel"], "dormant": 0.3}},
    )
    exact = jaxrel.run(model, method="exact", measures=NAMES)
    runs = [jaxrel.simulate(model, stories=40_000, seed=seed, measures=NAMES, points=0) for seed in range(12)]
    assert all(any("importance sampling" in note for note in run.notes) for run in runs)
    for name in NAMES:
        scores = np.array([(run[name].value - exact[name].value) / run[name].stderr for run in runs])
        assert abs(scores.mean()) < 4 / np.sqrt(len(runs)), name
        assert 0.4 < scores.std() < 2, name


@pytest.mark.slow
def test_wearing_parts_with_lognormal_repairs_meet_the_renewal_equation():
    part = {
        "failure": {"weibull": {"shape": 2, "scale": "20 yr"}},
        "repair": {"lognormal": {"mean": "10 h", "sigma": 0.6}},
    }
    model = jaxrel.Model(mission="10 yr", components={"a": part | {"count": 2}}, system={"parallel": ["a"]})
    found = jaxrel.simulate(model, stories=100_000, measures="mean.unavailability", points=0).mean.unavailability
    # Repairs are brief, so a part is down with the chance (renewal density) x (mean repair).
    years, density = np.linspace(0, 10, 2001), np.zeros(2001)
    first = 2 * years / 400 * np.exp(-(years**2) / 400)
    for _ in range(8):
        density = first + np.convolve(first, density)[:2001] * years[1]
    expected = np.trapezoid((density * 10 / 8760) ** 2, years) / 10
    assert found.value == pytest.approx(expected, abs=4 * found.stderr + 2e-3 * expected)
    assert found.stderr < 0.03 * expected


@pytest.mark.slow
def test_small_groups_in_a_large_plant():
    def group(count, rate):
        units = {"units": {"count": count, "failure": rate, "repair": "24 h"}}
        return {"components": units, "crews": {"own": {"size": 1, "serves": "all"}}, "system": {"parallel": ["units"]}}

    model = jaxrel.Model(
        mission="1 yr",
        types={"three": group(3, "0.1 /yr"), "four": group(4, "0.5 /yr")},
        components={"a": {"type": "three", "count": 12}, "b": {"type": "four", "count": 3}},
        system={"series": ["a", "b"]},
    )
    found = jaxrel.simulate(model, stories=400_000, measures="mean.unavailability", points=0).mean.unavailability
    assert found.value == pytest.approx(float(jaxrel.solve(model).mean.unavailability), abs=4 * found.stderr)
    assert found.stderr < 0.04 * found.value


@pytest.mark.slow
def test_a_seldom_change_that_lasts_is_part_of_the_cycle():
    transitions = [("up", "worn", "1e-6 /yr"), ("worn", "down", "2 /yr"), ("down", "up", "1 d")]
    worn = {"states": [{"up": 1}, {"worn": 1}, {"down": 0}]}
    worn["transitions"] = [{"from": source, "to": target, "rate": rate} for source, target, rate in transitions]
    parts = {"cable": {"failure": "2e-6 /yr"}, "pump": {"failure": "1 /yr", "repair": "1 d"}, "liner": worn}
    model = jaxrel.Model(
        mission="1 yr", components=parts, system={"series": ["liner", {"parallel": ["cable", "pump"]}]}
    )
    found = jaxrel.simulate(model, stories=40_000, measures="mean.failure_frequency", points=0).mean.failure_frequency
    assert found.value == pytest.approx(float(jaxrel.solve(model).mean.failure_frequency), abs=4 * found.stderr)
    assert found.stderr < 0.05 * found.value
