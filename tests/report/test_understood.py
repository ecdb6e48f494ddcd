"""What `check` and the block diagram say of conditions, shared loads and jobs."""

import math

import pytest

import jaxrel
from jaxrel.analysis.check import check
from jaxrel.analysis.exposure import Exposures
from jaxrel.model import measures
from jaxrel.report import glossary
from jaxrel.report.writers import diagram

PLAIN = {"failure": "1 /yr", "repair": "1 d"}


def understood(**document):
    model = jaxrel.Model(**document)
    return " ".join(repr(check(model, model)).split())


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ({"down": "fan"}, "fan is down"),
        ({"up": "fan"}, "fan is up"),
        ({"months": "may-jun", "down": "fan"}, "fan is down and the month is May, Jun"),
        ({"any": [{"months": "may"}, {"up": "fan"}]}, "fan is up or the month is May"),
    ],
)
def test_a_law_is_given_with_its_condition(condition, words):
    laws = [{"factor": 3, "while": condition}, {"factor": 2, "while": {"down": "door"}}]
    said = understood(components={"unit": PLAIN | {"stress": laws}, "fan": PLAIN, "door": PLAIN}, system="unit")
    assert f"factor (3) while {words} " in said and "factor (2) while door is down " in said
    assert "ageing x 1 to 6" in said and "acts only through conditions" in said and "not used" not in said


def test_a_part_sees_only_the_loads_under_which_it_works():
    hot = PLAIN | {"stress": {"arrhenius": {"activation_energy": "0.5 eV", "reference": "40 C"}}}
    hot["heating"] = {"by": "10 K", "load_exponent": 1}
    model = jaxrel.Model(
        demand="any",
        environment={"load": 0.6, "temperature": {"values": [20, 30], "unit": "C", "step": "12 h"}},
        components={"large": hot | {"capacity": "60 MW"}, "small": hot | {"capacity": "40 MW"}},
        system={"sum": ["large", "small"], "shares_load": True},
    )
    for part, load in enumerate([1.0, 1.5]):
        ranges = Exposures(model).ranges(part)
        assert ranges["load"] == pytest.approx((0.6, load))
        assert ranges["temperature"] == pytest.approx((26, 30 + 10 * load))
        hottest = math.exp(0.5 / 8.617333262e-5 * (1 / 313.15 - 1 / (303.15 + 10 * load)))
        assert ranges["ageing"][1] == pytest.approx(hottest)
    assert "shares the load" in diagram.diagrams(model.system)[0].svg


def test_a_priority_and_is_shown_without_its_latches():
    parts = {"a": PLAIN, "b": PLAIN | {"cascade": {"when": {"down": "a"}, "probability": 0.3}}}
    document = {"components": parts, "system": {"priority_and": ["a", "b"]}}
    said, (drawn,) = understood(**document), diagram.diagrams(jaxrel.Model(**document).system)
    assert "2 parts" in said and "in the order a, b" in said and "(order" not in said
    assert "fails with probability 0.3 each time it becomes true that a is down" in said
    assert drawn.svg.count('class="part"') == 2 and "only in this order" in drawn.svg


def test_jobs_charters_and_power_curves_are_spelt_out():
    curve = {"of": "wind", "curve": [["3 m/s", "0 MW"], ["12 m/s", "5 MW"]]}
    crane = {"size": 1, "cost": "900 /d", "charter": {"after": 2, "mobilisation": "40 d", "fee": 30, "stay": "15 d"}}
    said = understood(
        demand="potential",
        environment={"wind": {"values": [5, 15], "unit": "m/s", "step": "6 h"}},
        components={
            "unit": PLAIN | {"count": 2, "capacity": "5 MW", "output": curve, "needs": {"team": 3, "crane": 1}}
        },
        system={"sum": ["unit"]},
        crews={"team": {"size": 7, "only_while": {"at_most": {"wind": "11 m/s"}}}, "crane": crane},
        maintenance={"service": {"of": "unit", "every": "1 yr", "only_while": {"months": "jun"}, "if_down": "wait"}},
    )
    for words in (
        "repair needs 1 of the crew crane and 3 of the crew team",
        "follows the wind: 0 MW at 3 m/s, 5 MW at 12 m/s",
        "7 members, first come, first served; works only while wind is at most 11 m/s",
        "costs 900 /d for each member that is there; is called for a fee of 30 when 2 jobs wait",
        "mobilisation fixed 40 d; stay fixed 15 d",
        "begins only while the month is Jun; waits if its part is down",
        "with nothing down",
    ):
        assert words in said


def test_every_measure_has_its_words():
    assert len(glossary.table(measures.NAMES, False).rows) == len(measures.UNITS)
