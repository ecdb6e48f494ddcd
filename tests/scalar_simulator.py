"""The rules of docs/events.md, one story at a time and in plain Python. It shares no code with the kernel.

It is written to be read, so everything is worked out anew at each event. `Story.events` lists what may happen next,
`Story.settle` finds what an event forces, and `Story.survey` says how fast each clock runs. Times are in hours.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from statistics import NormalDist

from jaxrel.model.stress.factors import stress_factors

YEAR, WEEK = 8760, 168
TIE = 1e-7  # Events that are closer than this are at one instant.
ENDING, FAILING, VISITING = range(3)  # The order of events at one instant.


def draw(law, given, random, age=0.0):
    """A time from the distribution, given that it is no less than `age`."""
    hazard, normal = random.expovariate(1), NormalDist()
    match law:
        case "fixed":
            return max(given["time"], age)
        case "exponential":
            return age + hazard * (given["mean"] if "mean" in given else 1 / given["rate"])
        case "weibull":
            return given["scale"] * ((age / given["scale"]) ** given["shape"] + hazard) ** (1 / given["shape"])
        case "gompertz":
            return math.log(math.exp(given["rate"] * age) + hazard / given["shape"]) / given["rate"]
        case "uniform":
            return random.uniform(max(given["low"], age), given["high"])
        case "lognormal":
            sigma = given["sigma"]
            median = given["median"] if "median" in given else given["mean"] * math.exp(-(sigma**2) / 2)
            survival = math.erfc(math.log(age / median) / sigma / math.sqrt(2)) / 2 if age else 1
            return median * math.exp(-sigma * normal.inv_cdf(survival * math.exp(-hazard)))
        case "normal":
            survival = math.erfc((age - given["mean"]) / given["sd"] / math.sqrt(2)) / 2
            return given["mean"] - given["sd"] * normal.inv_cdf(survival * math.exp(-hazard))
        case "gamma":
            while (time := random.gammavariate(given["shape"], given["scale"])) < age:
                pass
            return time
        case "triangular":
            while (time := random.triangular(given["low"], given["high"], given["mode"])) < age:
                pass
            return time
    raise NotImplementedError(law)


def shifts_from(crew, now):
    """The start and the end of each span in which the crew works, from now on. No crew works at all hours."""
    if crew is None or not crew.shifts:
        yield now, math.inf
        return
    monday = now // WEEK * WEEK
    while True:
        for start, end in crew.shifts:
            if monday + end / 60 > now:
                yield max(monday + start / 60, now), monday + end / 60
        monday += WEEK


def end_of_work(crew, now, work):
    for start, end in shifts_from(crew, now):
        if work <= end - start + TIE:
            return start + work
        work -= end - start


def hours_on_duty(crew, now, until):
    hours = 0.0
    for start, end in shifts_from(crew, now):
        if start >= until:
            break
        hours += min(end, until) - start
    return hours


def parts_within(blocks, index):
    block = blocks[index]
    return {block.part} if block.kind == "part" else set().union(*(parts_within(blocks, n) for n in block.members))


def carriers(block, levels):
    """The members of a standby block that carry the load."""
    return [member for member in block.members if levels[member] > 0][: block.k]


def levels_of(blocks, of_part):
    """What each block delivers, as a share of its rating."""
    levels = []
    for block in blocks:
        if block.kind == "part":
            levels.append(of_part[block.part])
            continue
        outputs = [levels[member] * weight for member, weight in zip(block.members, block.weights, strict=True)]
        match block.kind:
            case "series":
                level = min(outputs)
            case "parallel":
                level = max(outputs)
            case "sum":
                level = sum(outputs)
            case "k_of_n":
                level = sorted(outputs)[-block.k]
            case "standby":
                working = [output for output in outputs if output > 0]
                level = min(working[: block.k]) if len(working) >= block.k else 0.0
            case _:
                raise NotImplementedError(block.kind)
        is_cut_off = block.requires is not None and levels[block.requires] == 0
        levels.append(0.0 if is_cut_off else min(level, block.limit))
    return levels


class Plant:
    """What all stories of a model share."""

    def __init__(self, model):
        system, inputs = model.system, model.inputs()
        if system.starts_steady or system.stores or system.holdings or system.load_step or inputs.series:
            raise NotImplementedError("a steady start, a series, a store or a capacity's cost")
        if any(not part.transitions for part in system.parts):
            raise NotImplementedError("a part with a probability")
        if any(cause.share.model != "beta" for cause in system.common_causes):
            raise NotImplementedError("a common cause without beta")
        self.system = system
        self.numbers = inputs.numbers.tolist()
        self.mission = self.numbers[system.mission]
        self.stress = stress_factors(system, inputs)[:, 0].tolist()
        self.suspends = {n: parts_within(system.blocks, n) for n, block in enumerate(system.blocks) if block.suspend}
        self.beta = {n: self.numbers[cause.share.factors[0]] for cause in system.common_causes for n in cause.parts}


@dataclass(eq=False)
class Component:
    """A part as the user knows it, with all its failure modes."""

    name: str
    parts: list = field(default_factory=list)
    visits: list = field(default_factory=list)
    failed: "Part | None" = None
    is_hidden: bool = False  # Its failure has not shown yet.
    outage: "Visit | None" = None  # That keeps it down.
    outage_ends: float = math.inf

    @property
    def is_down(self):
        return self.failed is not None or self.outage is not None

    @property
    def is_known_down(self):
        return self.is_down and not self.is_hidden


@dataclass(eq=False)
class Part:
    """A component, or one of its modes."""

    index: int
    spec: object
    component: Component
    age: float
    crew: object = None
    pool: object = None
    state: int = 0
    speed: float = 1.0  # Of its ageing.
    is_in_service: bool = True
    is_suspended: bool = False
    wear: tuple = (math.inf, None)  # The age of its next transition to a later state, and that state.
    recovery: tuple = (math.inf, None)  # The time of its next transition to an earlier state, and that state.
    delay_ends: float = math.inf
    work: float = 0.0  # That is left of this stage of its repair, as of when that last began or was interrupted.
    repaired_state: int | None = None
    repair_ends: float = math.inf  # While it is being repaired.


@dataclass(eq=False)
class Visit:
    """What one policy does to one component, time after time."""

    policy: object
    parts: list
    crew: object
    left: float  # Until it falls due.
    runs: bool = True  # Whether that time is passing.
    next_date: float = 0.0  # By the calendar.
    waits_since: float | None = None
    work_ends: float = math.inf  # While it keeps its crew.

    @property
    def component(self):
        return self.parts[0].component


class Story:
    def __init__(self, plant, random):
        self.plant, self.system, self.numbers, self.random = plant, plant.system, plant.numbers, random
        self.now = 0.0
        self.totals = Counter()
        self.log = []  # The hour, the component's name and whether it is down, at each change.
        self.components = {spec.component: Component(spec.component) for spec in self.system.parts}
        self.parts = [self.new_part(index, spec) for index, spec in enumerate(self.system.parts)]
        self.visits = [visit for policy in self.system.policies for visit in self.new_visits(policy)]
        self.stock = {pool.name: pool.stock for pool in self.system.pools}
        self.orders = []  # The time at which each spare arrives, and its pool.
        self.need_spares = []  # Parts, in the order of their failures.
        self.ready = []  # Parts that are under repair or wait for a crew, in the order in which they came.
        self.dates_set_up = set()
        self.shocks = [self.next_shock(cause) for cause in self.system.common_causes]
        self.struck = {}  # The state that each part is forced into, in the next round.
        self.has_failure = False  # In this round.
        self.shortfall = None  # Its cause, while there is one.
        self.watched_works = {}
        for part in self.parts:
            self.start_life(part)
        self.survey()
        self.settle("(start)")

    def new_part(self, index, spec):
        part = Part(index, spec, self.components[spec.component], self.numbers[spec.age])
        part.crew = next((crew for crew in self.system.crews if index in crew.parts), None)
        part.pool = next((pool for pool in self.system.pools if index in pool.parts), None)
        part.component.parts.append(part)
        return part

    def new_visits(self, policy):
        covered = {}
        for index in policy.parts:
            covered.setdefault(self.parts[index].component, []).append(self.parts[index])
        every = self.numbers[policy.every]
        crew = None if policy.crew is None else self.system.crews[policy.crew]
        for rank, (component, parts) in enumerate(covered.items()):
            if policy.by_age:
                first = max(every - max(part.age for part in parts), 0.0)
            else:
                first = self.numbers[policy.offset] + policy.stagger * every * rank / len(covered)
            component.visits.append(Visit(policy, parts, crew, left=first, next_date=first))
            yield component.visits[-1]

    def time(self, term, age=0.0):
        return draw(term.name, {key: self.numbers[ref] for key, ref in term.arguments}, self.random, age)

    # The course of a story

    def play(self):
        """Returns the story's totals, named as `scalar_check.figures_of` names those of a result."""
        while True:
            events = list(self.events())
            first = min((event[0] for event in events), default=math.inf)
            if first >= self.plant.mission - TIE:
                break
            if first > self.now + TIE:
                self.pass_time(first)
            *_, action, subject = min((each for each in events if each[0] <= first + TIE), key=lambda each: each[1:3])
            self.settle(action(subject))
        self.pass_time(self.plant.mission)
        self.totals["final.unavailability"] = float(self.shortfall is not None)
        self.totals["final.production"] = self.levels[self.system.top]
        self.totals["final.reliability"] = float(not self.totals["mean.failure_frequency"])
        return self.totals

    def events(self):
        """Yields the time, the kind, the rank within that kind, the action and its subject."""
        for part in self.parts:
            component, rank = part.component, (0, part.index)
            if component.failed is part:
                yield part.delay_ends, ENDING, rank, self.end_delay, part
                yield part.repair_ends, ENDING, rank, self.end_repair, part
            elif component.outage and component.outage.parts[0] is part:
                yield component.outage_ends, ENDING, rank, self.end_outage, component
            elif not component.is_down:
                if part.recovery[1] is not None:
                    yield part.recovery[0], ENDING, (1, part.index), self.recover, part
                if part.speed:
                    yield self.now + (part.wear[0] - part.age) / part.speed, FAILING, rank, self.wear, part
        for order in self.orders:
            yield order[0], ENDING, (2, self.system.pools.index(order[1])), self.deliver, order
        for index, time in enumerate(self.shocks):
            yield time, FAILING, (1, index), self.strike, index
        for index, visit in enumerate(self.visits):
            if visit.work_ends < math.inf:
                yield visit.work_ends, ENDING, (3, index), self.free_crew, visit
            if visit.runs:
                yield self.now + visit.left, VISITING, (0, index), self.fall_due, visit
        for index, crew in enumerate(self.system.crews):
            if visit := self.next_visit_of(crew):
                yield end_of_work(crew, self.now, 0.0), VISITING, (1, index), self.take_from_queue, visit

    def pass_time(self, until):
        hours, level, system = until - self.now, self.levels[self.system.top], self.system
        share = hours / self.plant.mission
        self.totals["mean.production"] += level * share
        self.totals["mean.down"] += (level == 0) * share
        if self.shortfall is not None:
            self.totals["mean.unavailability"] += share
            self.totals[f"cause {self.shortfall}"] += share * YEAR
            self.pay_hourly("downtime", self.numbers[system.downtime_cost], hours)
            self.pay_hourly("energy", self.numbers[system.energy_cost] * system.rating * (system.demand - level), hours)
        for pool in system.pools:
            self.pay_hourly("stock", self.numbers[pool.holding_cost] * self.stock[pool.name] / YEAR, hours)
        for part in self.parts:
            part.age += part.speed * hours
        for visit in self.visits:
            visit.left -= visit.runs * hours
        self.now = until

    def settle(self, cause):
        """Makes the transitions that an event forces, round after round, and then judges the system."""
        self.find_forced()
        if cause and cause.startswith("maintenance."):
            self.judge(cause)
        while self.struck:
            struck, self.struck = self.struck, {}
            for part in sorted(struck, key=lambda part: part.index):
                cause = self.enter(part, struck[part])
            self.find_forced()
        self.judge(cause)
        self.take_opportunities()
        self.assign_crews()
        self.run_age_clocks()

    def find_forced(self):
        levels_before, were_idle = self.levels, [part for part in self.parts if not part.is_in_service]
        self.survey()
        for block, within in self.plant.suspends.items():
            if levels_before[block] > 0 and self.levels[block] == 0:
                for part in (self.parts[index] for index in within):
                    if part.state in dict(part.spec.on_outage) and not part.component.is_down:
                        self.struck[part] = dict(part.spec.on_outage)[part.state]
        for part in were_idle if self.has_failure else ():
            must_start = part.is_in_service and not part.is_suspended and not part.component.is_down
            if must_start and self.random.random() < self.numbers[part.spec.start_failure]:
                self.struck[part] = part.spec.levels.index(0)
        self.has_failure = False

    def survey(self):
        """Works out what each block delivers, and how each part is used."""
        blocks = self.system.blocks
        delivered = [0.0 if part.component.is_down else part.spec.levels[part.state] for part in self.parts]
        self.levels = levels_of(blocks, delivered)
        uses = {}  # By block: the rate and whether it is in service, for each place in which it is a member.
        of_part = {}
        for index in reversed(range(len(blocks))):
            block, own = blocks[index], uses.get(index, [(1.0, True)])
            rate, serves = max(rate for rate, _ in own), any(serves for _, serves in own)
            if block.kind == "part":
                of_part[block.part] = rate, serves
            carrying = carriers(block, self.levels) if block.kind == "standby" else block.members
            for member in block.members:
                use = (rate, serves) if member in carrying else (rate * self.numbers[block.dormant], False)
                uses.setdefault(member, []).append(use)
        suspended = {n for block, within in self.plant.suspends.items() if self.levels[block] == 0 for n in within}
        for part in self.parts:
            rate, part.is_in_service = of_part.get(part.index, (1.0, True))
            part.is_suspended = part.index in suspended
            stands_still = part.is_suspended or part.component.is_down
            part.speed = 0.0 if stands_still else rate * self.plant.stress[part.spec.stress]

    def judge(self, cause):
        if self.levels[self.system.top] >= self.system.need:
            self.shortfall = None
        elif self.shortfall is None:
            self.shortfall = cause
            if not cause.startswith("maintenance."):
                self.totals["mean.failure_frequency"] += YEAR / self.plant.mission

    # Wear and failures. An action returns what a shortfall that it begins is put down to.

    def race(self, part, is_entered, age=0.0):
        """The time and the target of the first of some transitions out of the part's state."""
        leaving = [each for each in part.spec.transitions if each.source == part.state and is_entered(each.target)]
        times = [(self.time(each.time, age), each.target) for each in leaving]
        return min(times, key=lambda each: each[0], default=(math.inf, None))

    def start_life(self, part):
        age, target = self.race(part, lambda target: target > part.state, part.age)
        if beta := self.plant.beta.get(part.index):
            age = part.age + (age - part.age) / (1 - beta)
        part.wear = age, target
        hours, target = self.race(part, lambda target: target < part.state)
        part.recovery = self.now + hours, target

    def wear(self, part):
        return self.enter(part, part.wear[1])

    def recover(self, part):
        return self.enter(part, part.recovery[1])

    def enter(self, part, state):
        """A working part changes its state."""
        component, part.state = part.component, state
        if part.spec.is_markov:
            part.age = 0.0
        if part.spec.levels[state] > 0:
            self.start_life(part)
            return component.name
        self.has_failure = True
        self.log.append((self.now, component.name, True))
        component.failed, component.is_hidden = part, part.spec.hidden
        if not component.is_hidden:
            self.reveal(part)
        return component.name

    def next_shock(self, cause):
        first = self.parts[cause.parts[0]]
        speed = self.plant.beta[first.index] * self.plant.stress[first.spec.stress]
        return self.now + self.time(first.spec.life) / speed

    def strike(self, index):
        cause = self.system.common_causes[index]
        self.shocks[index] = self.next_shock(cause)
        for part in (self.parts[index] for index in cause.parts):
            if not (part.component.is_down or part.is_suspended):
                self.struck[part] = part.spec.levels.index(0)

    # From failure to repair

    def reveal(self, part):
        part.component.is_hidden = False
        self.pay("repairs", part.spec.repair_cost, part.component)
        for visit in part.component.visits:
            visit.waits_since = None
        if part.spec.repair_delay:
            part.delay_ends = self.now + self.time(part.spec.repair_delay)
        if part.pool:
            self.orders.append((self.now + self.time(part.pool.lead_time), part.pool))
            if self.stock[part.pool.name]:
                self.stock[part.pool.name] -= 1
            else:
                self.need_spares.append(part)
        self.queue_if_ready(part)

    def end_delay(self, part):
        part.delay_ends = math.inf
        self.queue_if_ready(part)

    def deliver(self, order):
        self.orders.remove(order)
        pool = order[1]
        if part := next((part for part in self.need_spares if part.pool is pool), None):
            self.need_spares.remove(part)
            self.queue_if_ready(part)
        else:
            self.stock[pool.name] += 1

    def queue_if_ready(self, part):
        if part.delay_ends == math.inf and part not in self.need_spares and part.spec.is_repairable:
            self.ready.append(part)
            part.work, part.repaired_state = self.race(part, lambda _: True)

    def free_for_repairs(self, crew):
        return crew.size - sum(visit.crew is crew and visit.work_ends < math.inf for visit in self.visits)

    def assign_crews(self):
        served = [part for part in self.ready if part.crew is None]
        for crew in self.system.crews:
            queue = [part for part in self.ready if part.crew is crew]
            if crew.by_priority:
                queue.sort(key=lambda part: crew.parts.index(part.index))
            served += queue[: self.free_for_repairs(crew)]
        for part in self.ready:
            if part in served and part.repair_ends == math.inf:
                part.repair_ends = end_of_work(part.crew, self.now, part.work)
            elif part not in served and part.repair_ends < math.inf:
                part.work = hours_on_duty(part.crew, self.now, part.repair_ends)
                part.repair_ends = math.inf

    def end_repair(self, part):
        part.state, part.repair_ends = part.repaired_state, math.inf
        if part.spec.levels[part.state] == 0:  # A further stage, for which it keeps its place.
            part.work, part.repaired_state = self.race(part, lambda _: True)
            return None
        self.ready.remove(part)
        part.component.failed = None
        self.log.append((self.now, part.component.name, False))
        part.age *= 1 - self.numbers[part.spec.repair_restores]
        self.start_life(part)
        self.restart_age_clocks(part.component)
        return part.component.name

    # Visits

    def fall_due(self, visit):
        every = self.numbers[visit.policy.every]
        visit.next_date += every
        visit.left = every if visit.policy.by_age else visit.next_date - self.now
        if visit.crew is None:
            return self.make(visit, self.now)
        is_seen_failed = visit.component.failed and not visit.component.is_hidden
        if visit.waits_since is None and not is_seen_failed:
            visit.waits_since = self.now
        return None

    def next_visit_of(self, crew):
        """A visit also waits for the end of the one before it."""
        waiting = [each for each in self.visits if each.crew is crew and each.waits_since is not None]
        waiting = [each for each in waiting if each.work_ends == math.inf]
        if waiting and sum(part.crew is crew for part in self.ready) < self.free_for_repairs(crew):
            return min(waiting, key=lambda visit: visit.waits_since)
        return None

    def take_from_queue(self, visit):
        date, visit.waits_since = visit.waits_since, None
        if visit.policy.by_age:
            visit.left = self.numbers[visit.policy.every]
        return self.make(visit, date)

    def make(self, visit, date):
        policy, component, failed = visit.policy, visit.component, visit.component.failed
        if failed and not component.is_hidden:
            return None
        self.pay("inspections", policy.inspection_cost, component)
        if (policy.name, date) not in self.dates_set_up:
            self.dates_set_up.add((policy.name, date))
            self.pay("maintenance", policy.setup_cost, component)
        seen = failed or visit.parts[0]
        recognises = seen in visit.parts and self.random.random() < self.numbers[policy.detection]
        if policy.when is None or (recognises and seen.spec.states[seen.state] in policy.when):
            self.pay("maintenance", policy.cost, component)
            for part in visit.parts:
                if part is not failed or recognises:
                    self.restore(part, self.numbers[policy.restores])
            self.restart_age_clocks(component)
            if not failed:
                self.begin_outage(visit)
        if failed and recognises:
            self.reveal(failed)
        return f"maintenance.{policy.name}"

    def restore(self, part, share):
        part.age *= 1 - share
        if part is not part.component.failed:
            part.state = 0 if share == 1 else part.state
            self.start_life(part)

    def begin_outage(self, visit):
        component, duration = visit.component, self.time(visit.policy.duration)
        if duration == 0:
            return
        ends = end_of_work(visit.crew, self.now, duration)
        if visit.crew:
            visit.work_ends = ends
        if component.outage is None:
            self.log.append((self.now, component.name, True))
        if component.outage is None or ends > component.outage_ends:
            component.outage, component.outage_ends = visit, ends

    def end_outage(self, component):
        visit, component.outage = component.outage, None
        self.log.append((self.now, component.name, False))
        for part in component.parts:
            self.start_life(part)
        return f"maintenance.{visit.policy.name}"

    def free_crew(self, visit):
        visit.work_ends = math.inf

    def restart_age_clocks(self, component):
        for visit in component.visits:
            if visit.policy.by_age and all(part.state == 0 and part.age == 0 for part in visit.parts):
                visit.left, visit.waits_since = self.numbers[visit.policy.every], None

    def run_age_clocks(self):
        for visit in self.visits:
            if visit.policy.by_age:
                part, component = visit.parts[0], visit.component
                is_in_use = part.is_in_service and not part.is_suspended
                is_called = visit.policy.opportunity is not None and visit.runs and visit.left <= TIE
                visit.runs = not component.is_known_down and (is_in_use or component.is_hidden or is_called)

    def take_opportunities(self):
        for policy in self.system.policies:
            if policy.opportunity is None:
                continue
            believed = [float(not part.component.is_known_down) for part in self.parts]
            works = levels_of(policy.opportunity.blocks, believed)[-1] > 0
            has_stopped = self.watched_works.get(policy.name) and not works
            self.watched_works[policy.name] = works
            window = (1 - self.numbers[policy.opportunity.after]) * self.numbers[policy.every]
            for visit in self.visits if has_stopped else ():
                is_free = not visit.component.is_known_down and visit.waits_since is None
                if visit.policy is policy and is_free and visit.left <= window + TIE:
                    visit.left, visit.runs = 0.0, True

    # Costs

    def pay(self, kind, price, component):
        self.totals[f"cost part {component.name}"] += self.numbers[price] * YEAR / self.plant.mission
        self.spend(kind, self.numbers[price], 1.0)

    def pay_hourly(self, kind, price, hours):
        decay = self.numbers[self.system.discount] * hours
        self.spend(kind, price * hours, -math.expm1(-decay) / decay if decay else 1.0)

    def spend(self, kind, amount, mean_discount_from_now):
        self.totals[f"cost kind {kind}"] += amount * YEAR / self.plant.mission
        self.totals["mean.cost_rate"] += amount * YEAR / self.plant.mission
        discount = math.exp(-self.numbers[self.system.discount] * self.now) * mean_discount_from_now
        self.totals["mean.present_cost"] += amount * discount
