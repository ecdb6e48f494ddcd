"""The changes that put fits, with their joint uncertainty, into a model."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.analysis.fit.estimates import ENERGY, RESTORES
from jaxrel.analysis.fit.joint import open_ends
from jaxrel.analysis.fit.ranking import Ranking, written
from jaxrel.errors import ModelError, some, suggest
from jaxrel.model.model import Model, from_document
from jaxrel.model.schema import paths, scopes

_TARGET = re.compile(
    r"(?P<part>(?:types|components)\.[^.]+(?:\.(?:types|components)\.[^.]+)*)(?:\.modes\.(?P<mode>[^.]+))?"
)
_LEAST_SHARE = 1e-4  # A share of exactly 0 or 1 shapes a model's structure, and could not be uncertain.
_MOST_CUT = 0.005
_MOST_OUTSIDE_REGION = 0.05
_AIC_MARGIN = 2  # The data cannot tell apart two distributions that are closer than this.


class Changes:
    """What some fits change in a model. `fits` gives each with its path, as the user wrote it."""

    def __init__(self, model: Model, fits: Iterable[tuple[str, Ranking]], notes: Sequence[str] = ()) -> None:
        self.model = model
        self.document = model.to_dict()
        self.edits: dict[str, object] = {}  # As `Model.edit` takes them.
        self.notes = list(notes)
        self.fits: dict[str, Ranking] = {}  # By the path of the component, type or mode.
        self._uncertainty: dict[str, dict[str, Any]] = dict(self.document.get("uncertainty", {}))
        self._scenarios = {name: dict(each) for name, each in self.document.get("scenarios", {}).items()}
        for path, fit in fits:
            self._put(fit, path)
        self.notes = list(dict.fromkeys(self.notes))
        self.edits["uncertainty"] = self._uncertainty
        if self._scenarios:
            self.edits["scenarios"] = self._scenarios

    def applied(self) -> Model:
        """Returns the changed model, with the notes among its warnings. Its scenarios must still hold."""
        origin = self.model.form.origin.changed({}, "")
        origin.warnings += self.notes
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

    def _value_at(self, path: str) -> Any:
        return paths.value_at(self.document, path)

    def _put(self, fit: Ranking, given: str) -> None:
        path = given.removesuffix(".failure")
        if not (target := _TARGET.fullmatch(path)):
            raise ModelError(f"'{given}' is not the path of a component, a type or a mode, such as types.pump", "at")
        part = target["part"]
        if self._value_at(part) is None:
            group, _, name = part.rpartition(".")
            raise ModelError(f"the model has no '{part}'. {suggest(name, self._value_at(group) or ())}", "at")
        if path in self.fits:
            raise ModelError(f"two fits would go to '{path}'", "at")
        if ends := open_ends({key: fit.parameters[key] for key in fit.joint.problem.free}):
            raise ModelError(f"{ends[0]}, so {path} cannot be given its uncertainty. Choose another --distribution")
        self._prepare_modes(part, target["mode"])
        self.fits[path] = fit
        keys = {key: value for key, value in fit.component.items() if key != "stress"}
        if RESTORES in fit.parameters:
            keys[RESTORES] = self._clear_of_bounds(keys[RESTORES], f"{path}.{RESTORES}")
        if law := self._arrhenius(fit, path, part):
            keys["stress.arrhenius"] = law
        for key, value in keys.items():
            self._replace(f"{path}.{key}", value)
        self._add_uncertainty(fit, path)
        self._note_doubts(fit, path)
        self._note_overrides(part, "failure" if path == part else "modes")

    def _prepare_modes(self, part: str, mode: str | None) -> None:
        """Makes room for a fit in that mode of the part, or in the part itself."""
        modes = self._value_at(f"{part}.modes")
        if modes and not mode:
            raise ModelError(f"'{part}' has modes. Name one, as in {part}.modes.{next(iter(modes))}", "at")
        inside = (path.removeprefix(f"{part}.") for path, _ in paths.walk(self.document) if path.startswith(f"{part}."))
        own_keys = {path.partition(".")[0] for path in inside}  # Those that it does not take from a type.
        if mode and not modes and "failure" in own_keys:
            self._replace(f"{part}.failure", None)
            self.notes.append(f"the modes take the place of {part}.failure")
        if modes and "modes" not in own_keys:
            note = f"{part} gets its own copy of its type's modes, which the type's uncertainty does not reach"
            self.notes.append(note)
        if modes and mode not in modes:
            self.notes.append(f"{part}.modes.{mode} is a new mode, beside {some(list(modes))}")

    def _clear_of_bounds(self, share: float, path: str) -> float:
        inside = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        if inside != share:
            self.notes.append(f"{path} is written as {inside:g}, because 0 and 1 cannot be uncertain")
        return inside

    def _arrhenius(self, fit: Ranking, path: str, part: str) -> dict[str, object]:
        """Returns the keys of the fitted law, with those that the model's own adds. It is empty if none was fitted."""
        present = self._value_at(f"{path}.stress") or self._value_at(f"{part}.stress")
        if fit.reference is None:
            if present:
                note = f"{path} keeps its 'stress', so the records are taken to be from its reference conditions"
                self.notes.append(note)
            return {}
        if "stress" not in fit.component:
            raise ModelError("the activation energy is negative, which a model cannot hold. Leave out the temperatures")
        if present and not (isinstance(present, Mapping) and "arrhenius" in present):
            raise ModelError("the fit has an 'arrhenius' law, and this is another. Remove it first", f"{path}.stress")
        return (present["arrhenius"] if present else {}) | fit.component["stress"]["arrhenius"]

    def _replace(self, path: str, value: object) -> None:
        """Replaces a value, and removes the uncertainty of the old one."""
        self.edits[path] = value
        stale = {entry for entry in self._uncertainty if _is_within(entry, path)}
        for entry in stale:
            del self._uncertainty[entry]
            for scenario in self._scenarios.values():
                if scenario.get(f"uncertainty.{entry}", "") is None:
                    del scenario[f"uncertainty.{entry}"]
        for entry, keys in self._uncertainty.items():
            kept = {key: keys[key] for key in keys if key != "correlation"}
            if others := {other: size for other, size in keys.get("correlation", {}).items() if other not in stale}:
                kept["correlation"] = others
            self._uncertainty[entry] = kept

    def _add_uncertainty(self, fit: Ranking, path: str) -> None:
        summary = fit.joint.summary
        added: list[str] = []
        for (key, percentiles), row in zip(summary.percentiles.items(), summary.correlation, strict=True):
            digits = _digits_for(list(percentiles.values()), 1 if key == RESTORES else math.inf)
            unit = fit.parameters[key].unit
            entry: dict[str, object] = {"percentiles": {p: written(x, unit, digits) for p, x in percentiles.items()}}
            if added:
                entry["correlation"] = {other: round(float(size), 6) for other, size in zip(added, row, strict=False)}
            holder = {RESTORES: path, ENERGY: f"{path}.stress.arrhenius"}.get(key, f"{path}.failure.{fit.distribution}")
            self._uncertainty[f"{holder}.{key}"] = entry
            added.append(f"{holder}.{key}")
        for name, scenario in self._scenarios.items():
            if any(_is_within(entry, changed) for entry in added for changed in scenario):
                self._scenarios[name] = scenario | {f"uncertainty.{entry}": None for entry in added}
                self.notes.append(f"the scenario '{name}' changes what was fitted, so it leaves that uncertainty out")

    def _note_doubts(self, fit: Ranking, path: str) -> None:
        summary = fit.joint.summary
        best, *others = fit.ranking
        doubts = []
        if rivals := [name for name in others if fit.ranking[name].aic < fit.ranking[best].aic + _AIC_MARGIN]:
            doubts.append(f"the uncertainty is the {best}'s alone; {some(rivals)} would fit about as well")
        if summary.share_cut > _MOST_CUT:
            doubts.append(f"{summary.share_cut:.0%} of the uncertainty has a negative activation energy, and is cut")
        if summary.share_outside_region > _MOST_OUTSIDE_REGION:
            doubts.append(
                f"percentiles and correlations describe this fit only roughly. {summary.share_outside_region:.0%} of "
                "their draws are ones that the records make unlikely, so 'uncertainty' will overstate the spread"
            )
        self.notes += [f"{path}: {doubt}" for doubt in doubts]

    def _note_overrides(self, part: str, key: str) -> None:
        """Notes the components of the type `part` that take `key` from themselves, or from a nearer type."""
        components = [scopes.resolve(self.model.form.document)]
        for component in components:
            components += component.children.values()
        overriding = [
            each.path
            for each in components
            if part in each.kinds and each.origins.get(key) in (each.path, *each.kinds[: each.kinds.index(part)])
        ]
        if overriding:
            self.notes.append(
                f"the fit does not reach {some(list(dict.fromkeys(overriding)))}, whose own '{key}' holds"
            )


def path_in(document: dict[str, Any], pattern: str, labels: Sequence[str]) -> str | None:
    """Returns the pattern with a label for each `*`, as the document spells it, or None if it has no such place.

    A mode may be new to the document, but a type or a component may not.
    """
    steps = pattern.split(".")
    stars = [place for place, step in enumerate(steps) if step == "*" and place]
    for place, label in zip(stars, labels, strict=False):
        name = _as_name(label)
        known = paths.value_at(document, ".".join(steps[:place]))
        alike = [key for key in known if _as_name(key) == name] if isinstance(known, dict) else []
        if len(alike) > 1 or not (alike or steps[place - 1] == "modes"):
            return None
        steps[place] = alike[0] if alike else name
    return ".".join(steps)


def _as_name(label: str) -> str:
    """Returns the label as a model may spell it: 'Seal leak' is seal_leak."""
    return "_".join(re.findall(r"[^\W_]+", label.casefold())) or label


def _is_within(path: str, outer: str) -> bool:
    return f"{path}.".startswith(f"{outer}.")


def _digits_for(percentiles: list[float], upper_limit: float) -> int:
    """Returns so many digits that rounding moves no percentile by over a two-hundredth of the way to its neighbour."""
    gaps = np.diff([0, *percentiles, upper_limit])
    nearest = np.minimum(gaps[1:], gaps[:-1]).clip(1e-300)
    return min(3 + math.ceil(math.log10(np.max(percentiles / nearest))), 16)
