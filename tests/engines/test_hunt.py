"""A sample of the hunt on random models. `hunt.py` runs any number."""

import hunt
import pytest
from mixed_models import FIRST_PRACTISED, FIRST_SUPPLIED, mixed_model

from jaxrel.model import distributions
from jaxrel.model.schema import keys
from jaxrel.model.stress import laws

QUICK = (204,)
SLOW = (1, 21, 61, 146, 173, 236, 398, 1191, 1308, 1329, 1345, 207, 210, 3001, 3003, 3011)


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)])
def test_the_engines_agree(seed):
    faults, counts = hunt.examine(seed)
    assert not faults
    assert counts.total()


def test_the_generator_has_every_key_and_law():
    seeds = [*range(FIRST_PRACTISED, FIRST_PRACTISED + 600), *range(FIRST_SUPPLIED, FIRST_SUPPLIED + 50), 4011]
    text = "".join(str(each) for seed in seeds for each in mixed_model(seed)[:2])
    groups = "common_cause", "crews", "spares", "maintenance"
    known = {*keys.PART, *keys.STRUCTURES, *keys._VISITS, *groups, *distributions.FAMILIES, *laws.LAWS}
    known |= {*keys._COMMON_CAUSE, *keys._CREW, *keys._TRANSITION, *keys._RATED, *keys._STORE, "directed"}
    assert {key for key in known if f"'{key}':" not in text} == set()
