"""The measures in plain words, for a reader who has not seen the manual."""

from collections.abc import Iterable

from jaxrel.model import measures
from jaxrel.report.content import Table

WHENS = {"steady": "the long run", "mean": "the average over the mission", "final": "the mission's end"}

_TIMES = {"steady": ", long run", "mean": ", mission average", "final": ", mission's end", "": ""}
_WHATS = {
    "availability": ("Availability", "The probability that the system meets its demand"),
    "unavailability": ("Unavailability", "The probability that it misses its demand, planned outages included"),
    "up": ("Full output", "The probability that it delivers its whole rating"),
    "derated": ("Reduced output", "The probability that it delivers some of its rating, but not all"),
    "down": ("No output", "The probability that it delivers nothing"),
    "production": ("Production", "Its expected output, as a share of its rating"),
    "production_availability": (
        "Production availability",
        "What it delivers, as a share of what it would deliver with nothing down",
    ),
    "time_availability": (
        "Time availability",
        "Its production if every output were full. For a farm, the mean share of its units that work",
    ),
    "failure_frequency": ("Failures", "How often it falls short of its demand, planned outages apart"),
    "outage_duration": ("Length of an outage", "How long such a failure lasts on average"),
    "lole": ("Loss of load", "The expected hours a year in which it is short of its demand"),
    "eens": ("Energy not served", "The expected energy a year that is demanded and not delivered"),
    "cost_rate": ("Cost", "Repairs, maintenance, stock, crews, fixed costs, downtime and lost energy, a year"),
    "repair_cost": ("Cost of repairs", "What repairs cost, a year"),
    "maintenance_cost": ("Cost of maintenance", "What preventive visits cost, a year"),
    "inspection_cost": ("Cost of inspections", "What inspections and tests cost, a year"),
    "stock_cost": ("Cost of stock", "What holding spares costs, a year"),
    "downtime_cost": ("Cost of downtime", "What the hours short of demand cost, a year"),
    "energy_cost": ("Cost of lost energy", "What the energy not served costs, a year"),
    "crew_cost": ("Cost of crews", "What the crews and the fees of their charters cost, a year"),
    "fixed_cost": ("Fixed cost", "The standing cost, a year"),
    "present_cost": ("Present cost", "All costs of the mission, discounted to its start"),
    "reliability": ("Reliability", "The probability that the system does not fail once in the mission"),
    "reliability_index": (
        "Reliability index",
        "Crespo's score of the parts' ages. It is not a probability of survival",
    ),
    "mttf": ("Mean time to failure", "The mean time from the start to the system's first failure"),
}


def word(what: str) -> str:
    return _WHATS[what][0]


def label(name: str, word: str = "") -> str:
    """Returns a measure's label, such as 'Availability, long run'. `word` takes the place of the measure's own word."""
    when, what = measures.split(name)
    return (word or _WHATS[what][0]) + _TIMES[when]


def table(names: Iterable[str], is_simulated: bool) -> Table:
    whats = {measures.split(name)[1] for name in names}
    rows = [[what, meaning] for what, (_, meaning) in _WHATS.items() if what in whats]
    if is_simulated:
        rows.append(["story", "One Monte Carlo sample: a simulated history of the system"])
        rows.append(["±", "One standard error. The true value lies within two of them 19 times in 20"])
    return Table("What the words mean", ["word", "meaning"], rows, only="report")
