"""Samples of a model's uncertain numbers."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import interpolate, special, stats
from scipy.stats.distributions import rv_frozen

from jaxrel.errors import ModelError, some
from jaxrel.model.model import Model
from jaxrel.model.schema.uncertain import Uncertain, correlated_groups, correlation_matrix

# Independent scramblings of the Sobol sequence, whose disagreement gives the standard errors.
REPLICATES = 16


def through_percentiles(given: Mapping[str, float], low: float, high: float, scores: np.ndarray) -> np.ndarray:
    """Returns the values at the normal `scores`: on a monotone cubic through the percentiles, and on lines beyond.

    The curve is drawn in the logarithm of the distance to each end of the number's range, so it stays in that range.
    """
    keys = sorted(given, key=lambda key: int(key[1:]))
    known = special.ndtri([int(key[1:]) / 100 for key in keys])
    values = np.array([given[key] for key in keys])
    if math.isfinite(low):
        values = special.logit((values - low) / (high - low)) if math.isfinite(high) else np.log(values - low)
    inside = scores.clip(known[0], known[-1])
    slopes = np.diff(values) / np.diff(known)
    beyond = (scores - inside) * np.where(scores > inside, slopes[-1], slopes[0])
    drawn = interpolate.PchipInterpolator(known, values)(inside) + beyond
    if not math.isfinite(low):
        return drawn
    return low + ((high - low) * special.expit(drawn.clip(-30, 30)) if math.isfinite(high) else np.exp(drawn))


def correlated(scores: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Correlates independent normal scores by a symmetric root, since a correlation of 1 has no Cholesky factor."""
    variances, axes = np.linalg.eigh(correlation)
    return scores @ (axes * np.sqrt(variances.clip(0)) @ axes.T)


def _distribution(entry: Uncertain) -> rv_frozen:
    given = entry.arguments
    match entry.family:
        case "exponential":
            return stats.expon(scale=given.get("mean") or 1 / given["rate"])
        case "weibull":
            return stats.weibull_min(given["shape"], scale=given["scale"])
        case "lognormal":
            return stats.lognorm(given["sigma"], scale=given["median"])
        case "gamma":
            return stats.gamma(given["shape"], scale=given["scale"])
        case "gompertz":
            return stats.gompertz(given["shape"], scale=1 / given["rate"])
        case "normal":
            return stats.norm(given["mean"], given["sd"])
        case "beta":
            return stats.beta(given["alpha"], given["beta"], scale=given["high"])
    width = given["high"] - given["low"]
    if entry.family == "uniform":
        return stats.uniform(given["low"], width)
    return stats.triang((given["mode"] - given["low"]) / width, given["low"], width)


def _uniforms(count: int, dimensions: int, seed: int) -> np.ndarray:
    generator = np.random.default_rng([seed, 0])
    if dimensions > 1000:  # The sequence gains nothing there, and is slow to scramble.
        return generator.random((count, dimensions))
    sequences = (stats.qmc.Sobol(dimensions, seed=generator) for _ in range(REPLICATES))
    return np.concatenate([sequence.random(count // REPLICATES) for sequence in sequences])


def _correlate(uniforms: np.ndarray, entries: Sequence[Uncertain]) -> None:
    """Correlates the draws in place, by a Gaussian copula. A number that is correlated with none keeps its draws."""
    for group in correlated_groups(entries):
        if len(group) > 1:
            scores = correlated(special.ndtri(uniforms[..., group]), correlation_matrix([entries[n] for n in group]))
            uniforms[..., group] = special.ndtr(scores).clip(2**-31, 1 - 2**-31)


def sample_numbers(model: Model, entries: Sequence[Uncertain], count: int, seed: int, notes: list[str]) -> np.ndarray:
    """Returns two independent matrices of samples, by sample and number.

    A distribution is cut to its number's range, and `notes` is told of that.
    """
    draws = _uniforms(count, 2 * len(entries), seed).clip(2**-31, 1 - 2**-31).reshape(count, 2, -1).swapaxes(0, 1)
    _correlate(draws, entries)
    cut = {}
    far_from_present = []
    for index, entry in enumerate(entries):
        number = model.number(entry.path)
        present = float(model.values[model.form.indices[number.path]]) * number.unit.scale + number.unit.shift
        if entry.family == "fixed":
            inner = np.full((2, count), entry.arguments["value"])
        elif entry.family == "percentiles":
            inner = through_percentiles(entry.arguments, number.low, number.high, special.ndtri(draws[..., index]))
        else:
            distribution = _distribution(entry)
            below = distribution.cdf(number.low)
            above = distribution.sf(number.high)
            if not below + above <= 0.5:
                with model.locating():
                    raise ModelError(
                        "most of this distribution lies outside its number's range", f"uncertainty.{entry.path}"
                    )
            if below + above > 1e-9:
                cut[entry.path] = below + above
            inner = distribution.ppf(below + draws[..., index] * (1 - below - above))
        low, high = np.quantile(inner, (0.005, 0.995))
        slack = 0.01 * (high - low) if entry.family in ("uniform", "triangular") else 1e-12 * abs(high)
        if not low - slack <= present <= high + slack:
            far_from_present.append(entry.path)
        draws[..., index] = (inner - number.unit.shift) / number.unit.scale
    if cut:
        losses = some([f"{path} loses {100 * cut[path]:.2g} %" for path in sorted(cut, key=lambda path: -cut[path])])
        notes.append(f"distributions are cut to the ranges of their numbers, and what remains is scaled up: {losses}")
    if far_from_present:
        notes.append(
            f"the distribution replaces the model's own value, which lies far out in it, at {some(far_from_present)}"
        )
    return draws
