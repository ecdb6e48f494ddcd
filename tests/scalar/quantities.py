"""Reads the numbers, series and times that generated plants hold, and draws times.

Times are in hours, and temperatures in degrees Celsius.
"""

import functools
import itertools
import math
from statistics import NormalDist

YEAR, WEEK = 8760, 168
TIE = 1e-7  # Events that are closer than this are at one instant.
SCALES = {"h": 1, "d": 24, "yr": YEAR, "/h": 1, "/d": 1 / 24, "/yr": 1 / YEAR, "%": 0.01}
SCALES |= dict.fromkeys(["", "C", "K", "eV", "m", "m/s", "MW", "MVA"], 1)


def listed(given):
    return given if isinstance(given, list) else [given]


def unit_of(given):
    return str(given).partition(" ")[2]


@functools.cache
def amount(given):
    return float(str(given).partition(" ")[0]) * SCALES[unit_of(given)]


class Series:
    """Values that each hold for a step, and repeat. A constant has one step without an end."""

    def __init__(self, given):
        if isinstance(given, dict):
            scale, offset = SCALES[given.get("unit", "")], amount(given.get("offset", 0))
            self.values = [value * scale + offset for value in given["values"]]
            self.step = amount(given.get("step", "1 h"))
        else:
            self.values, self.step = [amount(given)], math.inf

    def at(self, hour):
        return self.values[int((hour + TIE) / self.step) % len(self.values)]

    def next_step(self, hour):
        return (int((hour + TIE) / self.step) + 1) * self.step


def interpolate(points, x):
    """Linear between the points, and None outside them."""
    for (left, low), (right, high) in itertools.pairwise(points):
        if left <= x <= right:
            return low + (high - low) * (x - left) / (right - left)
    return None


def law_of(given):
    """The name and the arguments of a distribution, where a plain time is a fixed one."""
    name, keys = next(iter(given.items())) if isinstance(given, dict) else ("fixed", given)
    return name, {"time": amount(keys)} if name == "fixed" else {key: amount(item) for key, item in keys.items()}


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
