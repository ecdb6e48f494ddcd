"""Which plants run in a CPU's vectors, with the shortcuts that go with that.

In vectors every story goes through every rule at every step. That is the quicker way while there are few rules, and no
part depends on another but through a crew. Any other plant takes the general way, one story at a time.
"""

from jaxrel.model.rules import features
from jaxrel.model.rules.features import Feature, features_of
from jaxrel.model.system import System
from jaxrel.simulation.features.visits.rounds import Rounds
from jaxrel.simulation.features.visits.schedule import ends_a_life
from jaxrel.simulation.options import Options

_OF_PARTS = features.LIVES | features.RATES | features.REPAIRS | features.VISITS | Feature.VARYING_STRESS
_OF_SYSTEM = features.SUPPLY | Feature.STORES | Feature.FLOW | Feature.EXCESS_DEMAND
_CREWS = Feature.SHARED_CREW | Feature.SHIFTS
# A repair can be booked if it has one stage, and the queue is empty at the start.
WITH_CREWS = _OF_PARTS | _OF_SYSTEM | Feature.FIXED_PROBABILITY | _CREWS
WITHOUT_CREWS = (WITH_CREWS & ~_CREWS) | features.STATES | Feature.RACE | Feature.STEADY_START

MOST_PARTS = 4096  # The structure takes a pass over all parts' bits, and a block of stories outgrows the cache.


def can_take(system: System, options: Options) -> bool:
    """Returns whether the system's stories can run in vectors. They are the same stories either way."""
    if options.is_general or options.is_watched or options.crew_hours or len(system.parts) > MOST_PARTS:
        return False
    own = features_of(system)
    if not (own in WITHOUT_CREWS or (own in WITH_CREWS and not options.biased)):
        return False
    by_age = (visit for visit in system.visits if system.policies[visit.policy].by_age)
    ends_lives = all(not options.reads_ages and ends_a_life(system, visit) for visit in by_age)
    return ends_lives and not Rounds(system, options.reads_ages).finders
