"""A sample of the hunt on random models. `hunt.py` runs any number."""

import hunt
import pytest
from mixed_models import FIRST_COUPLED, FIRST_OPERATED, FIRST_PRACTISED, FIRST_SUPPLIED, mixed_model

from jaxrel.model import distributions
from jaxrel.model.schema import keys
from jaxrel.model.stress import laws

# The fewest comparisons of each kind that a seed must make, so that an engine cannot pass by refusing its model.
# Those with identities alone are beyond one of the engines.
COMPARISONS = {
    1: {"identities": 24, "measures": 18, "curves": 7, "costs": 2, "accuracies": 37},
    21: {"identities": 24, "measures": 36, "curves": 7, "costs": 1, "accuracies": 39},
    27: {"identities": 19, "measures": 37, "curves": 2, "costs": 3, "simulated derivatives": 14},
    61: {"identities": 24, "measures": 18, "curves": 7, "costs": 3, "accuracies": 37},
    146: {"identities": 23, "measures": 16, "curves": 6, "costs": 6, "accuracies": 32},
    173: {"identities": 24, "measures": 18, "curves": 7, "costs": 2},
    204: {"identities": 23, "measures": 24, "curves": 6},
    207: {"identities": 11},
    210: {"identities": 11},
    236: {"identities": 18, "measures": 16, "curves": 1, "costs": 2, "accuracies": 27},
    398: {"identities": 23, "measures": 16, "curves": 6, "costs": 3},
    1191: {"identities": 5, "measures": 15, "accuracies": 22},
    1308: {"identities": 16, "measures": 30, "curves": 1, "costs": 3},
    1329: {"identities": 10},
    1345: {"identities": 23, "measures": 17, "curves": 6, "costs": 7},
    2011: {"identities": 24, "measures": 19, "curves": 7, "costs": 12, "accuracies": 37, "derivatives": 1},
    3001: {"identities": 11},
    3003: {"identities": 11},
    3011: {"identities": 11},
    3013: {"identities": 23, "measures": 26, "curves": 6, "costs": 3, "free capacities": 25},
    5005: {"identities": 24, "measures": 17, "curves": 7},
    6003: {"identities": 24, "measures": 19, "curves": 7, "costs": 2},
}
MARKS = {204: ()} | dict.fromkeys((146, 236, 1191, 1308, 3013), pytest.mark.thorough)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=MARKS.get(seed, pytest.mark.slow)) for seed in COMPARISONS])
def test_the_engines_agree(seed):
    faults, counts = hunt.examine(seed)
    assert not faults
    assert {kind: counts[kind] for kind, fewest in COMPARISONS[seed].items() if counts[kind] < fewest} == {}


def test_the_generator_has_every_key_and_law():
    seeds = [*range(FIRST_PRACTISED, FIRST_PRACTISED + 600), *range(FIRST_SUPPLIED, FIRST_SUPPLIED + 50), 4011]
    seeds += [*range(FIRST_COUPLED, FIRST_COUPLED + 150), *range(FIRST_OPERATED, FIRST_OPERATED + 150)]
    text = "".join(str(each) for seed in seeds for each in mixed_model(seed)[:2])
    groups = "common_cause", "crews", "spares", "maintenance"
    known = {*keys.PART, *keys.STRUCTURES, *keys._VISITS, *groups, *distributions.FAMILIES, *laws.LAWS}
    known |= {*keys._COMMON_CAUSE, *keys._CREW, *keys._TRANSITION, *keys._RATED, *keys._STORE, "directed"}
    assert {key for key in known if f"'{key}':" not in text} == set()
