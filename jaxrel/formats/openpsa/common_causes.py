"""The factors of an Open-PSA common-cause group, and the probability of each of its events."""

import itertools
import math
from collections.abc import Sequence

from jaxrel.formats.openpsa.expressions import Formula
from jaxrel.formats.openpsa.names import contents
from jaxrel.formats.openpsa.xml_text import Element

MODELS = ("beta-factor", "MGL", "alpha-factor", "phi-factor")
MOST_MEMBERS = 12  # There is an event for each subset.


def parts_of(group: Element, members: int) -> tuple[Element, dict[int, Element]]:
    """Returns the group's distribution, and its factors by level: the number of members that fail together."""
    if (model := group["model"]) not in MODELS:
        raise group.error(f"there is no common-cause model '{model}'. Choose from: {', '.join(MODELS)}")
    if members < 2:
        raise group.error("a common-cause group needs at least two <members>")
    if model != "beta-factor" and members > MOST_MEMBERS:
        raise group.error(f"a group of the model '{model}' has more members than the limit of {MOST_MEMBERS}")
    given = {child.tag: child for child in contents(group, 3)}
    listed = contents(given["factors"]) if "factors" in given else [given["factor"]] if "factor" in given else []
    if "distribution" not in given or not listed or any(factor.tag != "factor" for factor in listed):
        raise group.error("a common-cause group needs <members>, a <distribution> and a <factor>")
    least = {"beta-factor": members, "MGL": 2}.get(model, 1)
    factors = {}
    level = least - 1  # A factor that names no level has the next one.
    for factor in listed:
        text = factor.attributes.get("level", "").strip() or str(level + 1)
        if text not in map(str, range(least, members + 1)):
            wanted = f"the number of members, {members}" if least == members else f"from {least} to {members}"
            raise factor.error(f"in the model '{model}', the level of a factor is {wanted}")
        if (level := int(text)) in factors:
            raise factor.error(f"the level {level} has two factors")
        factors[level] = factor
    if missing := set(range(least, max(factors))) - factors.keys():
        raise group.error(f"the level {min(missing)} has no factor")
    return given["distribution"], dict(sorted(factors.items()))


def factor_name(model: str, level: int) -> str:
    return "beta" if model == "beta-factor" else f"{'rho' if model == 'MGL' else model.removesuffix('-factor')}{level}"


def probabilities(model: str, whole: str, factors: dict[int, str], members: int) -> dict[int, Formula]:
    """Returns, by size, the probability of an event that fails one set of members. `whole` is a member's total."""
    if model == "phi-factor":
        return {size: {"mul": [factor, whole]} for size, factor in factors.items()}
    if model == "alpha-factor":
        # Sums in place of multiples, because a whole number in a formula would show among the parameters.
        total: Formula = {"add": [factor for size, factor in factors.items() for _ in range(size)]}
        shares: dict[int, Formula] = {size: {"div": [{"add": [each] * size}, total]} for size, each in factors.items()}
        return {size: _one_set({"mul": [share, whole]}, size, members) for size, share in shares.items()}
    at_least = {1: [whole]}
    for level, factor in factors.items():
        at_least[level] = [factor, *at_least[max(at_least)]]
    products = [_product(names) for names in at_least.values()]
    exactly: list[Formula] = [{"sub": [each, more]} for each, more in itertools.pairwise(products)]
    return {size: _one_set(each, size, members) for size, each in zip(at_least, [*exactly, products[-1]], strict=True)}


def _product(names: Sequence[str]) -> Formula:
    return {"mul": list(names)} if len(names) > 1 else names[0]


def _one_set(all_sets: Formula, size: int, members: int) -> Formula:
    """Returns one set's share of the probability of all the sets of that size that hold a given member."""
    sets = math.comb(members - 1, size - 1)
    return all_sets if sets == 1 else {"div": [all_sets, sets]}
