"""The rules of docs/events.md, one story at a time and in plain Python. It shares no code with the kernel.

It is written to be read, so everything is worked out anew at each event. `Story.events` lists what may happen next,
`Story.settle` finds what an event forces, and `Story.survey` says how fast each clock runs. Times are in hours.
The folder `scalar` reads the model's document.
"""

import math
from collections import Counter

from scalar.conditions import View, month_at
from scalar.crews import Crews, Job
from scalar.quantities import TIE, YEAR, draw
from scalar.records import Clock, Component, Outage, Part, Visit

CHANGING, ENDING, FAILING, VISITING, STARTING = range(5)  # The order of events at one instant.
MOST_EVENTS = 20_000  # In one instant, counting each round of forced transitions.


class EndlessInstant(Exception):
    """Conditions set each other off without end."""


class Story:
    def __init__(self, plant, random):
        self.plant, self.system, self.numbers, self.random = plant, plant.system, plant.numbers, random
        self.structure = plant.structure
        self.now, self.events_now = 0.0, 0
        self.totals = Counter()
        self.log = []  # The hour, the component's name and whether it is down, at each change.
        self.components = {spec.component: Component(spec.component) for spec in self.system.parts}
        self.parts = [self.new_part(index, spec) for index, spec in enumerate(self.system.parts)]
        self.visits = [visit for policy in self.system.policies for visit in self.new_visits(policy)]
        self.crews = Crews(plant.crews.values(), random)
        self.stock = {pool.name: pool.stock for pool in self.system.pools}
        self.orders = []  # The time at which each spare arrives, and its pool.
        self.need_spares = []  # Parts, in the order of their failures.
        self.repairs = []  # The jobs that are under way or wait for their crews, in the order in which they came.
        self.dates_set_up = set()
        self.shocks = [self.time(self.parts[cause.parts[0]].spec.life) for cause in self.system.common_causes]
        self.struck = {}  # The state that each part is forced into, in the next round.
        self.has_failure = False  # In this round.
        self.shortfall = None  # Its cause, while there is one.
        self.watched_works = {}
        self.went_down, self.seemed_to_go_down = {}, {}  # The hour, for each block that is down.
        self.change_weather()
        for part in self.parts:
            self.start_clocks(part)
        self.survey()
        self.settle("(start)")

    def new_part(self, index, spec):
        part = Part(index, spec, self.plant.parts[index], self.components[spec.component], self.numbers[spec.age])
        part.pool = next((pool for pool in self.system.pools if index in pool.parts), None)
        part.component.parts.append(part)
        return part

    def new_visits(self, policy):
        covered = {}
        for index in policy.parts:
            covered.setdefault(self.parts[index].component, []).append(self.parts[index])
        every = self.numbers[policy.every]
        for rank, (component, parts) in enumerate(covered.items()):
            if policy.by_age:
                first = max(every - max(part.age for part in parts), 0.0)
            else:
                first = self.numbers[policy.offset] + policy.stagger * every * rank / len(covered)
            component.visits.append(Visit(policy, self.plant.policies[policy.name], parts, left=first, next_date=first))
            yield component.visits[-1]

    def time(self, term, age=0.0):
        return draw(term.name, {key: self.numbers[ref] for key, ref in term.arguments}, self.random, age)

    # The course of a story

    def play(self):
        """Returns the story's totals, named as `scalar_check.figures_of` names those of a result."""
        while True:
            events = list(self.events())
            first = min(event[0] for event in events)
            if first >= self.plant.mission - TIE:
                break
            if first > self.now + TIE:
                self.pass_time(first)
            *_, action, subject = min((each for each in events if each[0] <= first + TIE), key=lambda each: each[1:3])
            self.settle(action(subject))
        self.pass_time(self.plant.mission)
        self.totals["final.unavailability"] = float(self.shortfall is not None)
        self.totals["final.production"] = self.delivered[self.structure.top]
        self.totals["final.reliability"] = float(not self.totals["mean.failure_frequency"])
        self.totals["mean.production_availability"] = self.totals["mean.production"] / self.totals["potential"]
        return self.totals

    def events(self):
        """Yields the time, the kind, the rank within that kind, the action and its subject."""
        yield self.weather_changes, ENDING, (4, 0), self.change_weather, None
        yield from self.events_of_parts()
        for order in self.orders:
            yield order[0], ENDING, (2, self.system.pools.index(order[1])), self.deliver, order
        for index, left in enumerate(self.shocks):
            if speed := self.speed_of_shock(index):
                yield self.now + left / speed, FAILING, (1, index), self.strike, index
        for index, visit in enumerate(self.visits):
            if visit.runs:
                yield self.now + visit.left, VISITING, index, self.fall_due, visit
        yield from self.events_of_crews()

    def events_of_parts(self):
        for part in self.parts:
            if part.component.failed is part:
                yield part.delay_ends, ENDING, (0, part.index), self.end_delay, part
            for clock in part.clocks:
                if part.repair:
                    if clock.holds(self.truth) and self.may_end(part.repair, clock.left):
                        yield self.now + clock.left, ENDING, (0, part.index), self.move, (part, clock)
                elif speed := self.speed_of(part, clock):
                    kind, rank = (FAILING, 0) if part.spec.is_wear(clock.transition) else (ENDING, 1)
                    yield self.now + clock.left / speed, kind, (rank, part.index), self.move, (part, clock)
        for outage in self.outages():
            if self.may_end(outage.job, outage.left):
                yield self.now + outage.left, ENDING, (0, outage.visit.parts[0].index), self.end_outage, outage

    def events_of_crews(self):
        visits = [(visit, Job(visit.rules.needs)) for visit in self.visits if visit.waits_since is not None]
        waiting = [job for job in self.repairs if not job.has_crews]
        if any(self.crews.can_take(job) for job in waiting):
            yield self.now, STARTING, (0, 0), self.crews.take_in_order, self.repairs
        for visit, job in visits:
            if self.may_start(visit, job):
                turn = min((self.plant.turns[crew] for crew in job.needs), default=math.inf)
                yield self.now, STARTING, (1, turn, visit.waits_since), self.take_from_queue, visit
        waiting += [job for _, job in visits]
        for index, crew in enumerate(self.plant.crews.values()):
            yield self.crews.stage_ends[crew], ENDING, (3, index), self.end_stage, crew
            if self.crews.is_wanted(crew, waiting):
                yield self.now, STARTING, (2, index), self.call, crew
            if self.crews.free[crew] < crew.size or any(crew in job.needs for job in waiting):
                yield crew.next_change_of_shift(self.now), CHANGING, 1, self.change_shift, crew

    def pass_time(self, until):
        hours = until - self.now
        self.record(hours)
        for part in self.parts:
            part.age += part.speed * hours
            for clock in part.clocks:
                clock.left -= self.speed_of(part, clock) * hours
        for outage in self.outages():
            outage.left -= self.goes_on(outage.job) * hours
        for job in (*self.repairs, *(outage.job for outage in self.outages())):
            job.worked_until = until if self.goes_on(job) else job.worked_until
        for index in range(len(self.shocks)):
            self.shocks[index] -= self.speed_of_shock(index) * hours
        for visit in self.visits:
            visit.left -= visit.runs * hours
        self.now, self.events_now = until, 0

    def change_weather(self, _=None):
        self.weather_since, self.weather_changes = self.now, self.plant.next_change(self.now)
        self.weather, self.month = self.plant.weather_at(self.now), month_at(self.now)
        nothing_down = dict.fromkeys(self.structure.blocks, 1.0)
        self.potential = self.structure.delivered(nothing_down, self.now, self.weather)
        return "(demand)"

    def settle(self, cause):
        """Makes the transitions that an event forces, round after round, and then judges the system."""
        self.find_forced()
        is_planned = cause and cause.startswith("maintenance.") and self.is_short()
        while self.struck:
            struck, self.struck = self.struck, {}
            moving = {}  # By component: of several modes, the first by name.
            for part in sorted(struck, key=lambda part: part.spec.mode):
                moving.setdefault(part.component, part)
            for part in sorted(moving.values(), key=lambda part: part.index):
                self.enter(part, struck[part])
                cause = cause if is_planned else part.component.name
            self.find_forced()
        self.judge(cause)
        self.take_opportunities()
        # A crew that has nothing to choose takes a repair at once. That shows only in repairs of no length.
        self.crews.take_in_order([job for job in self.repairs if self.plant.choosy_crews.isdisjoint(job.needs)])
        self.run_age_clocks()

    def find_forced(self):
        """Of several ways in which a part is forced, the last holds."""
        self.events_now += 1
        if self.events_now > MOST_EVENTS:
            raise EndlessInstant(f"at hour {self.now}")
        levels_before, were_idle = self.truth.levels, [part for part in self.parts if not part.is_in_service]
        self.survey()
        for block, within in self.structure.suspends.items():
            if levels_before[block] > 0 and self.truth.levels[block] == 0:
                for part in (part for name in within for part in self.components[name].parts):
                    if part.state in dict(part.spec.on_outage) and not part.component.is_down:
                        self.struck[part] = dict(part.spec.on_outage)[part.state]
        for part in were_idle if self.has_failure else ():
            must_start = part.is_in_service and not part.is_suspended and not part.component.is_down
            if must_start and self.random.random() < self.numbers[part.spec.start_failure]:
                self.struck[part] = part.spec.levels.index(0)
        self.has_failure = False
        for part in self.parts:
            for transition, holds in part.rules.forced:
                if transition.source == part.state and holds(self.truth) and self.may_force(part, transition):
                    self.struck[part] = transition.target
            if part.rules.cascades:
                self.try_cascades(part)

    def may_force(self, part, transition):
        if part.spec.is_repair(transition):
            return part.repair is not None
        return not part.component.is_down and not (part.is_suspended and part.spec.is_wear(transition))

    def try_cascades(self, part):
        hold = [holds(self.truth) for holds, _ in part.rules.cascades]
        held, part.cascades_hold = part.cascades_hold or hold, hold
        for (_, probability), before, now in zip(part.rules.cascades, held, hold, strict=True):
            if now and not before and not part.component.is_down and self.random.random() < probability:
                self.struck[part] = part.spec.levels.index(0)

    def view(self, sees_hidden, went_down):
        leaves, states = {}, {}
        for part in self.parts:
            component = part.component
            is_seen = sees_hidden or not component.is_hidden
            state = part.state if is_seen else 0
            states[part.spec.name] = part.spec.states[state]
            leaves[part.spec.name] = part.spec.levels[state]
            if is_seen and component.is_down:
                leaves[component.name] = 0.0
            leaves.setdefault(component.name, 1.0)
        return View(self.structure.levels(leaves, went_down, self.now), states, self.weather, self.month)

    def survey(self):
        """Works out what each block delivers, and how each part is used."""
        self.truth = self.view(True, self.went_down)
        self.belief = self.view(False, self.seemed_to_go_down) if self.plant.has_hidden_failures else self.truth
        levels = self.delivered = self.truth.levels
        if self.plant.has_outputs:
            self.delivered = self.structure.delivered(levels, self.weather_since, self.weather)
        uses, load_factors = self.structure.uses(levels), self.structure.load_factors(levels)
        suspended = {name for block, within in self.structure.suspends.items() if levels[block] == 0 for name in within}
        for part in self.parts:
            name = part.component.name
            rate, part.is_in_service = uses.get(name, (1.0, True))
            part.is_suspended = name in suspended
            stands_still = part.is_suspended or part.component.is_down
            part.stress = 0.0 if stands_still else part.rules.stress.factor(self.truth, load_factors.get(name, 1.0))
            part.speed = rate * part.stress

    def demand(self):
        return self.potential[self.structure.top] if self.plant.demands_potential else self.system.demand

    def is_short(self):
        need = self.demand() * (1 - 1e-9) if self.plant.demands_potential else self.system.need
        return self.delivered[self.structure.top] < need

    def judge(self, cause):
        if not self.is_short():
            self.shortfall = None
        elif self.shortfall is None:
            self.shortfall = cause
            if not cause.startswith("maintenance."):
                self.totals["mean.failure_frequency"] += YEAR / self.plant.mission

    # Wear and failures. An action returns what a shortfall that it begins is put down to.

    def start_clocks(self, part):
        part.clocks = []
        for transition, holds in part.rules.clocked:
            if transition.source == part.state:
                age = part.age if part.spec.is_wear(transition) else 0.0
                own_share = 1 - self.plant.beta.get(part.index, 0.0) if part.spec.is_wear(transition) else 1.0
                part.clocks.append(Clock(transition, holds, (self.time(transition.time, age) - age) / own_share))

    def speed_of(self, part, clock):
        if not clock.holds(self.truth):
            return 0.0
        if part.repair:
            return float(self.goes_on(part.repair))
        return part.speed if part.spec.is_wear(clock.transition) else float(not part.component.is_down)

    def move(self, subject):
        part, clock = subject
        self.enter(part, clock.transition.target)
        return part.component.name

    def enter(self, part, state):
        component, part.state = part.component, state
        if part.spec.is_markov:
            part.age = 0.0
        if part.spec.levels[state] > 0 and part.repair:
            self.end_repair(part)
        elif part.spec.levels[state] > 0 or part.repair:  # For a further stage, a repair keeps its place and its crews.
            self.start_clocks(part)
        else:
            self.has_failure, part.clocks = True, []
            self.log.append((self.now, component.name, True))
            component.failed, component.is_hidden = part, part.spec.hidden
            if not component.is_hidden:
                self.reveal(part)

    def speed_of_shock(self, index):
        """The members that can be struck all have one stress."""
        members = self.system.common_causes[index].parts
        return self.plant.beta[members[0]] * max(self.parts[member].stress for member in members)

    def strike(self, index):
        members = [self.parts[member] for member in self.system.common_causes[index].parts]
        self.shocks[index] = self.time(members[0].spec.life)
        for part in members:
            if not (part.component.is_down or part.is_suspended):
                self.struck[part] = part.spec.levels.index(0)

    # From failure to repair

    def reveal(self, part):
        part.component.is_hidden = False
        self.pay("repairs", part.spec.repair_cost, part.component)
        for visit in part.component.visits:
            if not visit.rules.waits_if_down:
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
            part.repair = Job(part.rules.needs, self.plant.ranks[part.index])
            self.repairs.append(part.repair)
            self.start_clocks(part)

    def end_repair(self, part):
        self.crews.release(part.repair)
        self.repairs.remove(part.repair)
        part.repair = part.component.failed = None
        self.log.append((self.now, part.component.name, False))
        part.age *= 1 - self.numbers[part.spec.repair_restores]
        self.start_clocks(part)
        self.restart_age_clocks(part.component)

    # Crews

    def are_at_work(self, job):
        return all(crew.is_at_work(self.now, self.belief) for crew in job.needs)

    def goes_on(self, job):
        return job.has_crews and self.are_at_work(job)

    def may_end(self, job, left):
        return self.goes_on(job) or (job.has_crews and left <= TIE and job.worked_until == self.now)

    def change_shift(self, crew):
        """Nothing happens, but that clocks start or stop."""

    def call(self, crew):
        self.spend("crews", self.crews.call(crew, self.now), 1.0)

    def end_stage(self, crew):
        self.crews.end_stage(crew, self.now)

    # Visits

    def fall_due(self, visit):
        every = self.numbers[visit.policy.every]
        visit.next_date += every
        visit.left = every if visit.policy.by_age else visit.next_date - self.now
        if not visit.rules.queues:
            return self.make(visit, self.now)
        is_seen_failed = visit.component.failed and not visit.component.is_hidden
        if visit.waits_since is None and (visit.rules.waits_if_down or not is_seen_failed):
            visit.waits_since = self.now
        return None

    def may_start(self, visit, job):
        if any(outage.visit is visit for outage in visit.component.outages):
            return False
        if visit.rules.waits_if_down and visit.component.is_known_down:
            return False
        return self.crews.can_take(job) and self.are_at_work(job) and visit.rules.only_while(self.belief)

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
            self.start_clocks(part)

    def begin_outage(self, visit):
        component, duration = visit.component, self.time(visit.policy.duration)
        if duration == 0:
            return
        if not component.outages:
            self.log.append((self.now, component.name, True))
            component.taken_down_by = visit.policy.name
        component.outages.append(Outage(visit, Job(visit.rules.needs), duration))
        self.crews.take(component.outages[-1].job)

    def outages(self):
        return [outage for component in self.components.values() for outage in component.outages]

    def end_outage(self, outage):
        component = outage.visit.component
        component.outages.remove(outage)
        self.crews.release(outage.job)
        if not component.outages:
            self.log.append((self.now, component.name, False))
            for part in component.parts:
                self.start_clocks(part)
        return f"maintenance.{outage.visit.policy.name}"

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
            works = self.belief.levels[self.plant.policies[policy.name].watched] > 0
            has_stopped = self.watched_works.get(policy.name) and not works
            self.watched_works[policy.name] = works
            window = (1 - self.numbers[policy.opportunity.after]) * self.numbers[policy.every]
            for visit in self.visits if has_stopped else ():
                is_free = not visit.component.is_known_down and visit.waits_since is None
                if visit.policy is policy and is_free and visit.left <= window + TIE:
                    visit.left, visit.runs = 0.0, True

    # Results

    def record(self, hours):
        system, top, share = self.system, self.structure.top, hours / self.plant.mission
        level = self.delivered[top]
        self.totals["mean.production"] += level * share
        self.totals["mean.time_availability"] += self.truth.levels[top] * share
        self.totals["potential"] += self.potential[top] * share
        self.totals["mean.down"] += (level == 0) * share
        for name, loss in self.structure.losses(self.truth.levels, self.delivered, self.potential).items():
            self.totals[f"loss {self.cause_of_loss(self.components[name])}"] += loss * share
        if self.shortfall is not None:
            self.totals["mean.unavailability"] += share
            self.totals[f"cause {self.shortfall}"] += share * YEAR
            self.pay_hourly("downtime", self.numbers[system.downtime_cost], hours)
            self.pay_hourly("energy", self.numbers[system.energy_cost] * system.rating * (self.demand() - level), hours)
        for pool in system.pools:
            self.pay_hourly("stock", self.numbers[pool.holding_cost] * self.stock[pool.name] / YEAR, hours)
        self.pay_hourly("crews", self.crews.hourly_cost(), hours)
        self.pay_hourly("fixed", self.plant.fixed_cost, hours)

    def cause_of_loss(self, component):
        if component.outages:
            return component.taken_down_by
        name = component.failed.spec.name if component.failed else component.name
        return "/".join(step for step in name.split("/") if not step.isdecimal())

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
