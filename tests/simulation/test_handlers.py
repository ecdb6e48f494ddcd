"""The kernel's handlers, one call or one step at a time, in a story that Python runs with no step compiled."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_events import fixed

import jaxrel
from jaxrel.model.rules.conditions import Carries, Down
from jaxrel.simulation import blocks
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives.clocks import ENDING, PAUSED, UNSET
from jaxrel.simulation.primitives.layout import Layout, laid_out
from jaxrel.simulation.primitives.rows import EVERYWHERE
from jaxrel.simulation.primitives.state import opened
from jaxrel.simulation.primitives.step import Event


def one(value):
    return jnp.array([value], jnp.int32)


@functools.partial(jax.jit, static_argnums=0)
def start(kernel, tables):
    return kernel.start(tables, blocks.keys_of(0, np.arange(1)), np.ones(1, bool))


class Story:
    def __init__(self, model):
        run = Run(model, Options(is_watched=True))
        self.kernel, self.tables, self.clocks = run.kernel, run.tables, run.tables.clocks
        self.state = start(self.kernel, self.tables)

    def part(self, name):
        return one([part.name for part in self.kernel.system.parts].index(name))

    def hour(self, clock):
        if clock[0] >= PAUSED:
            return None if clock[0] == UNSET else "paused"
        return round(float(self.clocks.hours(self.clocks.time(clock))[0]), 6)

    @contextlib.contextmanager
    def at(self, hour, slot=0):
        """Yields a step at that hour, for handlers to be called with. What they set is kept."""
        clock = self.clocks.at(self.clocks.ticks(jnp.array([float(hour)])), ENDING, slot)
        step = self.kernel.next_event(self.tables, self.state.story._replace(next=clock))
        with jax.disable_jit(), laid_out(Layout.SCALAR), opened(self.state.plant) as plant:
            yield step
        self.state = self.state._replace(plant=plant)

    def step(self):
        """Returns the hour of the next event, and the entries of the plant's arrays that it changes."""
        with jax.disable_jit(), laid_out(Layout.SCALAR):
            before, self.state = self.state, self.kernel.step(self.tables, self.state)
        changed = {name: int((self.state.plant[name] != old).sum()) for name, old in before.plant.items()}
        return round(float(self.clocks.hours(self.state.story.now)[0]), 6), changed


@pytest.fixture(scope="module")
def plant():
    line = {
        "components": {"pumps": fixed(50, 4, count=2, start_failure=1), "fans": fixed(900, 1, count=30)},
        "system": {"series": [{"standby": {"of": ["pumps"], "dormant": 0.5}}, "fans"], "suspend": True},
    }
    return jaxrel.Model(
        mission="1000 h",
        components={"line": line, "valve": fixed(700, 9), "motor": fixed(800, 2)},
        system={"series": ["line", "valve", "motor"]},
        crews={"shop": {"size": 1, "serves": ["motor", "valve"], "order": "priority", "hours": "08:00-16:00"}},
        spares={"yard": {"serves": ["valve", "motor"], "stock": 1, "lead_time": "20 h", "holding_cost": 7}},
        maintenance={"service": {"of": "valve", "every": "600 h", "duration": "1 h", "crew": "shop"}},
    )


def test_a_spare_goes_to_the_part_that_waits_and_else_into_stock(plant):
    story = Story(plant)
    spares, valve, motor = story.kernel.spares, story.part("valve"), story.part("motor")
    for hour, part in ((1, valve), (2, motor)):
        with story.at(hour) as step:
            spares.take(step, part)
            assert (bool(spares.waits(part)[0]), spares.holding_cost.value[0]) == (part is motor, 0)
    for hour, taker, holding_cost in ((21, motor[0], 0), (22, -1, 7)):
        with story.at(0):
            order = spares.orders.earliest()
        assert story.hour(order) == hour
        with story.at(hour, story.clocks.slot(order)) as step:
            assert spares.deliver(step, Event(one(-1))).part[0] == taker
            assert (bool(spares.waits(motor)[0]), spares.holding_cost.value[0]) == (False, holding_cost)


def test_a_repair_keeps_the_hours_is_interrupted_and_resumes(plant):
    story = Story(plant)
    crews, parts, valve, motor = story.kernel.crews, story.kernel.parts, story.part("valve"), story.part("motor")
    for hour, part, work, end in ((3, valve, 9.0, 33), (10, motor, 2.0, 12)):
        with story.at(hour) as step:
            clock = crews.begin_repair(step, Event(part, is_ready=EVERYWHERE), step.clock_after(work, ENDING, part))
            parts.clocks.set(part, clock)
            assert story.hour(clock) == end
    with story.at(12) as step:
        assert story.hour(parts.clocks[valve]) == "paused"
        crews.release(step, Event(motor, repaired=EVERYWHERE, team=one(0)))
        # It has had 2 of its 9 hours, gets 4 more today, and 3 tomorrow.
        assert (story.hour(parts.clocks[valve]), crews.busy[one(0)][0]) == (35, 1)


def test_a_crew_is_called_for_a_visit_only_while_one_waits_and_a_member_is_free(plant):
    story = Story(plant)
    queue, crews, calls = story.kernel.maintenance.queue, story.kernel.crews, []
    with story.at(20, queue.dispatch.slots.start) as step:
        for change in (
            lambda: None,
            lambda: queue.change(step, one(0), EVERYWHERE, ~EVERYWHERE),
            lambda: crews.occupy(step, one(0), 1),
        ):
            change()
            queue.dispatch.calls.set(one(0), UNSET)  # As when the last call has been answered.
            queue.call(step, one(0))
            calls.append(story.hour(queue.dispatch.calls.earliest()))
    assert calls == [None, 32, None]


def test_a_change_reaches_the_conditions_and_speeds_that_depend_on_it(plant):
    story = Story(plant)
    kernel, blocks = story.kernel, story.kernel.system.blocks
    standby, line = (next(n for n, block in enumerate(blocks) if test(block)) for test in (is_standby, is_suspend))
    watched = [one(kernel.conditions.node_of(each)) for each in (Down(line), Carries(standby, 1))]
    spare_pump = one(kernel.parts.member[story.part("line/pumps/2")[0]])
    for hour, name, is_down, holds, speed, first_failure in (
        (10, "line/fans/7", 1, [True, False], 0, None),
        (30, "line/fans/7", 0, [False, False], 0.5, 70),
    ):
        with story.at(hour) as step:
            kernel.conditions.set_inputs(story.part(name), {"down": one(is_down)})
            kernel.conditions.pass_on(step, story.part(name))
            assert [bool(kernel.conditions.holds(node)[0]) for node in watched] == holds
            assert kernel.speeds.speed(spare_pump)[0] == speed
            assert story.hour(kernel.speeds.earliest()) == first_failure
            assert kernel.speeds.own_time(step, spare_pump)[0] * story.clocks.tick == pytest.approx(5)


def is_standby(block):
    return block.kind == "standby"


def is_suspend(block):
    return block.suspend


def test_a_failure_triggers_the_next_at_once_and_stopping_a_line_moves_none_of_its_clocks(plant):
    story = Story(plant)
    (first, _), (second, changed) = story.step(), story.step()
    assert (first, second) == (50, 50)
    with story.at(50):
        assert story.kernel.parts.failed[story.part("line/pumps/2")][0]
        assert story.kernel.speeds.speed(one(story.kernel.parts.member[story.part("line/fans/1")[0]]))[0] == 0
    # The pump's own life, and the nodes above it in its tree. The 30 fans keep theirs.
    assert 1 <= changed["clocks in own time"] <= 3
