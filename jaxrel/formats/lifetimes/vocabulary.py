"""The headings of field data that are known, and what each says of its column."""

import re

from jaxrel.formats.tables.headings import COUNT, Vocabulary

_ASSETS = ("asset", "tag", "serial", "equipment", "system", "machine", "device", "vehicle", "turbine")

VOCABULARY = Vocabulary(
    time="time, times, lifetime, lifetimes, life, ttf, time to failure, failure time, time to event, time in service",
    age="age, operating hours, running hours, run hours, power on hours, age at failure, exit, exit age, end time, "
    "state end time, time to f or s",
    other_time="event time, event times, event at, failure times, times to failure, time failed, survival time, "
    "futime, service life, operating time, run time, duration, years, months, weeks, days, hours, minutes",
    exposure="exposure, exposure time, time at risk, unit hours, unit years",
    censoring_time="censoring time, censoring times, censored time, censored times, right censored times, "
    "suspension time, suspension times, time to suspension",
    event="event, events, failed, failure, status, state, observed, f or s, state f or s",
    censored="censored, is censored, right censored, suspended",
    failures="failures, number of failures, no of failures, num failures, n failures, number failed, no failed, "
    "num failed, n failed, n fail, units failed, failed units, qty failed, quantity failed, failure count, "
    "failed count, n event, n events, deaths, number of deaths",
    suspensions="suspensions, number of suspensions, no of suspensions, num suspensions, n suspensions, "
    "number suspended, no suspended, n suspended, units suspended, suspended units, qty suspended, suspension count, "
    "number censored, no censored, num censored, n censored, n censor, number of censored, units censored, "
    "censored units, qty censored, censored count, number of right censored, num right censored",
    removed="removed, withdrawn, withdrawals, lost, number removed, number withdrawn",
    at_risk="at risk, n risk, n at risk, number at risk, no at risk, units at risk, number entering",
    entry="entry, entry age, entry time, age at entry, age first seen, truncation, left truncation, "
    "first seen, watched since, observed since, start of observation, entry date",
    temperature="temperature, temp, ambient, ambient temperature",
    count=f"{COUNT}, number in state",
    frequency="freq, counts, frequencies, number in group, number of events, number of items, number of parts, "
    "no of items, no of parts, num units, n units, unit count",
    working="last seen working, last working, last known working, last found working, last seen ok, last ok, "
    "last good, last known good, last good inspection, last passed, last seen running, last seen intact, "
    "age last seen working, date last seen working, interval start, start of interval, left endpoint",
    found="found failed, first found failed, first seen failed, seen failed, failed by, failure found, found broken, "
    "age found failed, date found failed, interval end, end of interval, right endpoint",
    seen="last seen, last seen on, date last seen, last seen date, age last seen, last observed, observed until, "
    "watched until, end of observation, observation end, end of watching, censoring date, as of",
    installed="installed, installed on, install date, installed date, installation date, date installed, "
    "date of installation, commissioned, commissioning date, date commissioned, in service date, in service since, "
    "install year, year installed, installation year",
    failure_date="failure date, date failed, failed on, failed at, failed date, fail date, date of failure, "
    "repair date, breakdown date, failure year, year failed, malfunction start",
    date="date, event date, work order date, wo date, order date, date reported, report date, reported, timestamp",
    asset=", ".join(f"{thing} {name}" for thing in _ASSETS for name in ("", "id", "no", "num", "number", "tag", "name"))
    + ", id, unit id, unit no, unit number, item id, functional location",
    type="type, asset type, equipment type, part type, component type, asset class, equipment class",
    mode="mode, failure mode, mode of failure, failure type, cause, failure cause, cause of failure, failure code, "
    "failure mechanism",
)
AGES = ("time", "age", "other_time")  # The roles of a lifetime, the surest first.
STATUS = ("event", "censored", "failures", "suspensions", "removed")

# These words have other uses, so they count only in pairs, and only where no column has the lifetimes.
PAIRS = Vocabulary(
    working="left, lower, lower bound, lower limit, left bound, left time, lower time, l, working",
    found="right, upper, upper bound, upper limit, right bound, right time, upper time, r, u, found",
    start="start, from, begin, tstart, start time, start age, start date, time1, t1",
    stop="end, to, stop, tstop, stop time, end age, end date, time2, t2",
)

# These have other uses too, so the cells must bear them out. They match a heading with no spaces.
FLAGS = {
    "event": re.compile("(is|has)?(fail(ed|ure)?|dead|died|death|broken|event)(flag|indicator|observed)?|fustat"),
    "censored": re.compile("(is|still)?(survived|alive|running|working|suspension|suspended)"),
}
LIKELY_COUNT, POSSIBLE_COUNT = ("n", "frequency"), ("number", "num", "units", "items", "weight", "weights", "wt")
OF_PARTS = re.compile("(?<!li)cens|susp|surviv|withdr|remov|^(count|quantity|qty|freq|n|failures)$")
BETWEEN_FAILURES = re.compile("life|ttf|tbf|^timeto|between|since(last|repair)|duration|survival")

# The rest match a heading's words, with one space between them.
CENSOR = re.compile(r"(?<![a-z])(cens(?!us)|cnsr)")
START = re.compile(r"^(?!.*\b(year|date)\b).*(last ?(inspect|seen|check|test)|\bt?start\b)")
# It may as well be the time that a repair took.
ANY_TIME = re.compile(r"(times?|duration|years|months|weeks|days|hours|minutes)( in)?( (?!service)\w+)?")
NOT_AMBIENT = re.compile(r"\b(rise|delta|δt?|dt|range|swing|diff\w*|cycl\w*|rated|rating|dew\w*)\b")
IDENTIFIER = re.compile(
    r"\b(id|serial|s ?n|tag|no|nr|num|number|ref\w*|wo|wonum|order|ticket|job|notification|row|index)$"
)
# Such a column says what was found or done, and so may show that an order was no repair.
DESCRIPTION = re.compile(
    r"\b(note|remark|comment|description)s?\b|\b(desc|text|summary|detail|title|problem|action|remedy|resolution)s?$"
)
# A fit is the same whoever repaired the parts, however long that took, and whatever it cost. A fleet spans its sites.
REMARK = re.compile(
    DESCRIPTION.pattern + r"|\b(cost|price)s?\b|\b("
    "problem|symptom|cause|damage|action|resolution|priority|severity|criticality|spend|currency|technician|tech|"
    "engineer|mechanic|fitter|operator|inspector|planner|requester|owner|crew|team|shift|trade|by|assigned to|"
    "site|location|area|plant|station|building|room|line|region|country|"
    "contractor|department|centre|center|latitude|longitude|year|enum|spell|episode|seq|sequence|"
    "restored|restoration|repaired|fixed|resolved|completed|completion|closed|finished|created|reported|due|"
    "(back in|returned to|return to) service|down ?time|outage|repair|time to (repair|restore)|ttr|labou?r|man|work|"
    "restore|response|down|out of service|lost|parts? (used|replaced)"
    r")s?( (id|no|number|name|date|time|duration|h|hrs|hours|min|minutes|days|on|at))?$"
)
