"""A process that compiles many programs stays within the memory maps that Linux allows it."""

import subprocess
import sys

import pytest

SCRIPT = """
import jaxrel
from jaxrel.numerics import memory_maps

def simulate():
    return jaxrel.simulate(jaxrel.load("pumps"), stories=300, points=0).mean.unavailability

first, crowded = simulate(), memory_maps.in_use()
memory_maps._SECONDS_BETWEEN_COUNTS = memory_maps._MOST_IN_USE = 0
jaxrel.run(jaxrel.Model(components={"part": {"probability": 0.1}}, system="part"), measures="steady.unavailability")
assert memory_maps.in_use() < crowded - 100, (memory_maps.in_use(), crowded)
assert simulate() == first
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_near_the_limit_old_programs_make_room_and_results_stay():
    # In a process of its own, or the other tests would have to load their programs again.
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
