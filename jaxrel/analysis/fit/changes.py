"""The changes that put fits, with their joint uncertainty, into a model."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrel.analysis.fit.estimates import ENERGY, RESTORES
from jaxrel.analysis.fit.joint import open_ends
from jaxrel.analysis.fit.result import Fit, Fits, written
from jaxrel.errors import ModelError, some, suggest
from jaxrel.model.model import Model, from_document
from jaxrel.model.schema import paths, scopes
from jaxrel.model.schema.origin import Origin

_PLACE = re.compile(r"((?:types|components)\.[^.]+(?:\.(?:types|components)\.[^.]+)*)(?:\.modes\.([^.]+))?")
_INSIDE = 1e-4  # A share of exactly 0 or 1 shapes a model's structure, and could not be uncertain.
_MOST_STRAY = 0.05


def applied(model: Model, result: Fit | Fits, at: str | Mapping[str, str]) -> Model:
    """Its warnings say what the user should know of the change."""
    changes = Changes(model, result, at)
    origin = model.form.origin.changed({}, "")
    origin.warnings += changes.notes
    return changes.checked(origin)


class Changes:
    """`edits` are as `Model.edit` takes them, and `places` has the path of each fit that is written."""

    def __init__(self, model: Model, result: Fit | Fits, at: str | Mapping[str, str]) -> None:
        self.model, self.document = model, model.to_dict()
        self.edits: dict[str, Any] = {}
        self.notes: list[str] = []
        self.places: dict[str, Fit] = {}
        self.entries: dict[str, Any] = dict(self.document.get("uncertainty", {}))
        self.scenarios = {name: dict(each) for name, each in self.document.get("scenarios", {}).items()}
        for path, fit in self._targets(result, at):
            self._put(fit, path)
        self.edits["uncertainty"] = self.entries
        self.notes = list(dict.fromkeys(self.notes))
        self.edits |= {"scenarios": self.scenarios} if self.scenarios else {}

    def checked(self, origin: Origin) -> Model:
        """The changed model, whose scenarios still hold."""
        document = paths.transform(self.document, lambda leaf: leaf)
        with origin.locating():
            paths.edit(document, self.edits)
        changed = from_document(document, origin)
        for name in changed.scenarios:
            try:
                changed.scenario(name)
            except ModelError as error:
                self.model.scenario(name)  # Raises, if the fault is not the fit's.
                message = f"with this fit, the scenario '{name}' would not hold. At {error.path}: {error.message}"
                raise ModelError(message, file=origin.file) from None
        return changed

    def _targets(self, result: Fit | Fits, at: str | Mapping[str, str]) -> Iterator[tuple[str, Fit]]:
        if isinstance(result, Fit):
            if not isinstance(at, str) or "*" in at:
                raise ModelError("one fit takes one path, such as types.pump", "at")
            yield at, result
            return
        if isinstance(at, str):
            if at.split(".").count("*") != len(result.by):
                example = {"type": "types.*", "mode": "types.pump.modes.*"}.get("".join(result.by), "types.*.modes.*")
                raise ModelError(f"give a * for each name, as in '{example}', or NAME=PATH for each fit", "at")
            places = {name: path for name in result.fits if (path := self._spelt(at, result.labels[name]))}
        else:
            places = dict(at)
        if not places:
            raise ModelError(
                f"the model has none of {some(list(result.fits))} at '{at}'. Give NAME=PATH for each", "at"
            )
        if left := [name for name in result.labels if name not in places]:
            self.notes.append(f"nothing was written for {some(left)}")
        yield from ((path, result[name]) for name, path in places.items())

    def _spelt(self, pattern: str, labels: tuple[str, ...]) -> str | None:
        """With the model's own spelling of each label. A mode may be new to it, and a type or component may not."""
        steps, left = pattern.split("."), list(labels)
        for place in (place for place, step in enumerate(steps) if step == "*" and place):
            name, known = _name(left.pop(0)), paths.value_at(self.document, ".".join(steps[:place]))
            alike = [key for key in known if _name(key) == name] if isinstance(known, dict) else []
            if len(alike) > 1 or not (alike or steps[place - 1] == "modes"):
                return None
            steps[place] = alike[0] if alike else name
        return ".".join(steps)

    def _held(self, path: str) -> Any:
        return paths.value_at(self.document, path)

    def _put(self, fit: Fit, given: str) -> None:
        path = given.removesuffix(".failure")
        if not (place := _PLACE.fullmatch(path)):
            raise ModelError(f"'{given}' is not the path of a component, a type or a mode, such as types.pump", "at")
        if self._held(part := place[1]) is None:
            group, _, name = part.rpartition(".")
            raise ModelError(f"the model has no '{part}'. {suggest(name, self._held(group) or ())}", "at")
        if path in self.places:
            raise ModelError(f"two fits would go to '{path}'", "at")
        if ends := open_ends({key: fit.parameters[key] for key in fit.joint.problem.free}):
            raise ModelError(f"{ends[0]}, so {path} cannot be given its uncertainty. Choose another --distribution")
        modes = self._held(f"{part}.modes")
        if modes and not place[2]:
            raise ModelError(f"'{part}' has modes. Name one, as in {part}.modes.{next(iter(modes))}", "at")
        own = {
            leaf[len(part) + 1 :].split(".")[0] for leaf, _ in paths.walk(self.document) if leaf.startswith(f"{part}.")
        }
        if place[2] and not modes and "failure" in own:
            self._replace(f"{part}.failure", None)
            self.notes.append(f"the modes take the place of {part}.failure")
        if modes and "modes" not in own:
            self.notes.append(
                f"{part} gets its own copy of its type's modes, which the type's uncertainty does not reach"
            )
        if place[2] and modes and place[2] not in modes:
            self.notes.append(f"{path} is a new mode, beside {some(list(modes))}")
        self.places[path] = fit
        keys = dict(fit.component)
        if RESTORES in fit.parameters and keys[RESTORES] != (inside := min(max(keys[RESTORES], _INSIDE), 1 - _INSIDE)):
            keys[RESTORES] = inside
            self.notes.append(f"{path}.{RESTORES} is written as {inside:g}, because 0 and 1 cannot be uncertain")
        keys |= self._stress(fit, path, part)
        keys.pop("stress", None)
        for key, value in keys.items():
            self._replace(f"{path}.{key}", value)
        self._add_uncertainty(fit, path)
        self._warn(fit, path, part)

    def _stress(self, fit: Fit, path: str, part: str) -> dict[str, Any]:
        present = self._held(f"{path}.stress") or self._held(f"{part}.stress")
        if fit.reference is None:
            if present:
                self.notes.append(
                    f"{path} keeps its 'stress', so the records are taken to be from its reference conditions"
                )
            return {}
        if "stress" not in fit.component:
            raise ModelError("the activation energy is negative, which a model cannot hold. Leave out the temperatures")
        if present and "arrhenius" not in present:
            raise ModelError("the fit has an 'arrhenius' law, and this is another. Remove it first", f"{path}.stress")
        law = (present["arrhenius"] if present else {}) | fit.component["stress"]["arrhenius"]
        return {"stress.arrhenius": law}

    def _replace(self, path: str, value: Any) -> None:
        """The uncertainty of the old value goes with it."""
        self.edits[path] = value
        stale = {entry for entry in self.entries if f"{entry}.".startswith(f"{path}.")}
        for entry, keys in list(self.entries.items()):
            others = {other: size for other, size in keys.get("correlation", {}).items() if other not in stale}
            self.entries[entry] = {key: keys[key] for key in keys if key != "correlation"}
            self.entries[entry] |= {"correlation": others} if others else {}
        for entry in stale:
            del self.entries[entry]
            for scenario in self.scenarios.values():
                if scenario.get(f"uncertainty.{entry}", "") is None:
                    del scenario[f"uncertainty.{entry}"]

    def _add_uncertainty(self, fit: Fit, path: str) -> None:
        summary, earlier = fit.joint.summary, list[str]()
        for (key, percentiles), row in zip(summary.percentiles.items(), summary.correlation, strict=True):
            values = np.array(list(percentiles.values()))
            gaps = np.diff([0, *values, 1 if key == RESTORES else math.inf])
            # So many digits that rounding moves none by more than a two-hundredth of the way to its neighbour.
            digits = min(3 + math.ceil(math.log10(np.max(values / np.minimum(gaps[1:], gaps[:-1]).clip(1e-300)))), 16)
            unit = fit.parameters[key].unit
            entry: dict[str, Any] = {"percentiles": {p: written(x, unit, digits) for p, x in percentiles.items()}}
            if earlier:
                entry["correlation"] = {other: round(float(size), 6) for other, size in zip(earlier, row, strict=False)}
            holder = {RESTORES: path, ENERGY: f"{path}.stress.arrhenius"}.get(key, f"{path}.failure.{fit.distribution}")
            earlier.append(f"{holder}.{key}")
            self.entries[earlier[-1]] = entry
        for name, scenario in self.scenarios.items():
            if any(f"{entry}.".startswith(f"{changed}.") for entry in earlier for changed in scenario):
                self.scenarios[name] = scenario | {f"uncertainty.{entry}": None for entry in earlier}
                self.notes.append(f"the scenario '{name}' changes what was fitted, so it leaves that uncertainty out")

    def _warn(self, fit: Fit, path: str, part: str) -> None:
        summary, least = fit.joint.summary, fit.ranking[fit.distribution].aic
        if rivals := [name for name, each in list(fit.ranking.items())[1:] if each.aic < least + 2]:
            self.notes.append(
                f"{path}: the uncertainty is the {fit.distribution}'s alone; {some(rivals)} would fit about as well"
            )
        if summary.cut > 0.005:
            self.notes.append(
                f"{path}: {summary.cut:.0%} of the uncertainty has a negative activation energy, and is cut"
            )
        if summary.stray > _MOST_STRAY:
            self.notes.append(
                f"{path}: percentiles and correlations describe this fit only roughly. {summary.stray:.0%} of their "
                "draws are ones that the records make unlikely, so 'uncertainty' will overstate the spread"
            )
        key = "failure" if path == part else "modes"
        components = [scopes.resolve(self.model.form.document)]
        for component in components:
            components += component.children.values()
        own = [
            each.path
            for each in components
            if part in each.kinds and each.origins.get(key) in (each.path, *each.kinds[: each.kinds.index(part)])
        ]
        if own:
            self.notes.append(f"the fit does not reach {some(list(dict.fromkeys(own)))}, whose own '{key}' holds")


def _name(label: str) -> str:
    """As a model may spell it: 'Seal leak' is seal_leak."""
    return "_".join(re.findall(r"[^\W_]+", label.casefold())) or label
