"""A part's stress factor, from the weather, its heating and its share of the load."""

import math

from scalar.quantities import amount, interpolate, listed

BOLTZMANN = 8.617333262e-5  # eV/K
OIL_EXPONENTS = {"ONAN": (0.8, 0.8), "ONAF": (0.9, 0.8), "ODAF": (1, 1)}


def rainflow(values):
    """The low and the high of each cycle of a series that repeats, by the three-point method.

    A count that starts and ends at the highest value leaves no half cycles.
    """
    top = values.index(max(values))
    stack, cycles = [], []
    for value in [*values[top:], *values[: top + 1]]:
        if len(stack) >= 2 and (stack[-1] - stack[-2]) * (value - stack[-1]) >= 0:
            stack.pop()  # It was no turning point.
        if not stack or value != stack[-1]:
            stack.append(value)
        while len(stack) >= 3 and abs(stack[-1] - stack[-2]) >= abs(stack[-2] - stack[-3]):
            cycles.append(sorted(stack[-3:-1]))
            del stack[-3:-1]
    return cycles


def arrhenius(keys, celsius):
    rise = 273.15 + amount(keys.get("rise", 0))
    inverse = 1 / (amount(keys["reference"]) + rise) - 1 / (celsius + rise)
    return math.exp(amount(keys["activation_energy"]) / BOLTZMANN * inverse)


def oil_ageing(keys, celsius, load):
    oil, winding = OIL_EXPONENTS[keys["cooling"]]
    losses = (load**2 * keys["loss_ratio"] + 1) / (keys["loss_ratio"] + 1)
    hot_spot = (
        celsius + amount(keys["top_oil_rise"]) * losses**oil + amount(keys["hot_spot_rise"]) * load ** (2 * winding)
    )
    return math.exp(15000 / 383 - 15000 / (hot_spot + 273))


class Stress:
    def __init__(self, keys, condition, environment):
        self.laws = [
            (name, law[name], condition(law.get("while")))
            for law in listed(keys.get("stress", []))
            for name in law.keys() - {"while"}
        ]
        self.heating = [
            (amount(each["by"]), each.get("load_exponent", 0), condition(each.get("while")))
            for each in listed(keys.get("heating", []))
        ]
        self.environment = environment

    def temperature(self, view, load_factor):
        load = view.weather.get("load", 1.0) * load_factor
        heat = sum(by * load**exponent for by, exponent, holds in self.heating if holds(view))
        return view.weather.get("temperature", 0.0) + heat

    def factor(self, view, load_factor):
        return math.prod(self._law(name, keys, view, load_factor) for name, keys, holds in self.laws if holds(view))

    def _law(self, name, keys, view, load_factor):
        celsius, load = self.temperature(view, load_factor), view.weather.get("load", 1.0) * load_factor
        match name:
            case "factor":
                return keys
            case "power_law":
                return load ** keys["exponent"]
            case "doubling":
                return 2 ** ((celsius - amount(keys["reference"])) / amount(keys["every"]))
            case "arrhenius":
                return arrhenius(keys, celsius)
            case "table":
                points = [(amount(x), y) for x, y in keys]
                return interpolate(points, min(max(celsius, points[0][0]), points[-1][0]))
            case "oil_transformer":
                return oil_ageing(keys, celsius, load) / oil_ageing(keys, amount(keys["reference"]), 1.0)
            case "coffin_manson":
                return self._cycling(keys, view, load_factor)
        raise NotImplementedError(name)

    def _cycling(self, keys, view, load_factor):
        """The cycles are those that the weather would give if the plant stayed in its present state."""
        longest = max(self.environment.values(), key=lambda series: len(series.values))
        hours = [index * longest.step for index in range(len(longest.values))]
        weathers = [{name: series.at(hour) for name, series in self.environment.items()} for hour in hours]
        damage = 0.0
        for low, high in rainflow([self.temperature(view._replace(weather=each), load_factor) for each in weathers]):
            weight = arrhenius(keys, (low + high) / 2) if "activation_energy" in keys else 1.0
            damage += weight * ((high - low) / amount(keys["swing"])) ** keys["exponent"]
        return damage * amount(keys["every"]) / (len(hours) * longest.step)
