"""Reads the program that XLA compiled for stories that run one by one."""

import math
import re

import jax
import numpy as np

from jaxrel.simulation.driver import chunks, runner


def work_of_an_event(model, options):
    """Returns the operations in the loop over a story's events that make a whole array, with its size.

    An update of one entry, in place, is not among them.
    """
    run = runner.Run(model, options, jax.devices()[:1])
    program = chunks.program(run.kernel, run.shape, run.devices)
    text = program.lower(run.tables, *map(np.int64, (0, 0, 256, 256))).compile().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    calls = re.findall(r"to_apply=(%one_function[\w.-]*)[^\n]*xla_cpu_small_call", text)
    assert calls, "the loop is not compiled as one function"

    def loops_in(name):
        return re.findall(r"body=(%[\w.-]+)", bodies[name])

    found, waiting = [], [events for call in calls for stories in loops_in(call) for events in loops_in(stories)]
    assert waiting
    for name in waiting:
        waiting += loops_in(name)
        for shape, operation, rest in re.findall(r"= \w+\[([\d,]+)\]\S* (copy|fusion)\((.*)", bodies[name]):
            root = operation == "fusion" and bodies[re.search(r"calls=(%[\w.-]+)", rest)[1]].rpartition("ROOT")[2]
            if not (root and "dynamic-update-slice(" in root):
                found.append((operation, math.prod(map(int, shape.split(",")))))
    return found
