"""The model: a document whose numbers are its JAX leaves."""

import contextlib
import copy
import functools
import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from types import ModuleType
from typing import TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import ModelError, suggest
from jaxrel.model import tracing
from jaxrel.model.build.expand import expand
from jaxrel.model.build.parts import Refs
from jaxrel.model.build.ratings import demand_shares, demand_warnings, share_of
from jaxrel.model.build.supply import at_step
from jaxrel.model.build.validity import are_valid, series_are_valid
from jaxrel.model.inputs import Inputs
from jaxrel.model.rules import calendars
from jaxrel.model.schema import paths
from jaxrel.model.schema.grammar import Parsed, is_traced
from jaxrel.model.schema.keys import FORMAT_VERSION, MODEL
from jaxrel.model.schema.origin import Origin
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.series import Samples, in_place_of_file
from jaxrel.model.schema.uncertain import understood
from jaxrel.model.stress import python_laws
from jaxrel.model.system import CONSTANTS, Rating, Ref, System
from jaxrel.model.unknown import lack_of_probability, needed_unknowns
from jaxrel.model.variation import with_free
from jaxrel.numerics.arrays import Flag, Values
from jaxrel.runtime import require_float64

Leaf = TypeVar("Leaf")


class Form:
    """All of a model but the values of its parameters. Equal forms share compiled code."""

    def __init__(self, document: dict[str, Parsed], origin: Origin) -> None:
        leaves = _leaves_by_path(document)
        numbers = _parameters(leaves)
        self.origin = origin
        self.indices = {number.path: index for index, number in enumerate(numbers)}
        self.functions = {path: leaf for path, leaf in leaves.items() if callable(leaf)}
        samples = {path.removesuffix(".samples"): leaf for path, leaf in leaves.items() if isinstance(leaf, Samples)}
        self.load = samples.get("demand")
        self.weather = {path: each for path, each in samples.items() if path.split(".")[-2:-1] == ["environment"]}
        indices = {path: Ref(index + len(CONSTANTS)) for path, index in self.indices.items()}
        refs = Refs(indices, document.get("parameters", {}))
        base_values = [*CONSTANTS, *(number.base_value for number in numbers)]
        self.system, self.outputs, warnings = expand(document, refs, base_values, self.weather, list(self.functions))
        self.free: tuple[Ref, ...] | None = None  # The capacities that may differ from the system's, if that is known.
        notes = [f"{path.removesuffix('.samples')}: {note}" for path, leaf in leaves.items() for note in _notes(leaf)]
        if self.load is not None:
            rating = Rating(self.system.rating, self.system.rating_unit)
            notes += demand_warnings(self.load, rating, "peak" in document["demand"])
        self.warnings = (*origin.warnings, *notes, *warnings)
        # A static object outlives the trace that made it, so it keeps no tracer.
        self.document = paths.transform(document, _without_tracer)
        self.parameters: tuple[Number, ...] = tuple(map(_without_tracer, numbers))
        self.values_as_built = np.array([number.value for number in self.parameters], float)  # NaN if it was traced.
        self.capacities = np.array([ref for ref, _ in self.system.capacities], int) - len(CONSTANTS)  # Their indices.
        self.uncertain = understood(document.get("uncertainty", {}), self.number)

    def number(self, path: str) -> Number:
        """Returns the number at `path`, also where a component takes it from its type."""
        if path in self.indices:
            return self.parameters[self.indices[path]]
        with contextlib.suppress(ModelError):
            if isinstance(leaf := paths.value_at(self.document, path), Number):
                return leaf
        raise ModelError(f"there is no number at this path. {suggest(path, self.indices)}", path)

    @functools.cached_property
    def _identity(self) -> tuple[str, System, tuple[Ref, ...] | None]:
        """What two forms must share to share compiled code."""

        def without_value(leaf: object) -> object:
            if callable(leaf):
                # Two functions may print alike. The id is not reused while the form holds the function.
                return id(leaf)
            return leaf.unit.text if isinstance(leaf, Number) and leaf.is_parameter else leaf

        return repr(paths.transform(self.document, without_value)), self.system, self.free

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._identity == other._identity


def _leaves_by_path(document: dict[str, Parsed]) -> dict[str, Parsed]:
    """Returns the document's leaves in the order of their paths, without those of its scenarios."""
    by_path = dict(paths.walk({key: item for key, item in document.items() if key != "scenarios"}))
    return {path: by_path[path] for path in sorted(by_path)}


def _parameters(leaves: Mapping[str, object]) -> list[Number]:
    return [leaf for leaf in leaves.values() if isinstance(leaf, Number) and leaf.is_parameter]


def _is_traced_series(leaf: object) -> bool:
    return isinstance(leaf, Number) and np.ndim(leaf.value) == 1


def _notes(leaf: object) -> tuple[str, ...]:
    return leaf.notes if isinstance(leaf, Samples) else ()


def _without_tracer(leaf: Leaf) -> Leaf:
    if isinstance(leaf, Number) and is_traced(leaf.value):
        return cast(Leaf, replace(leaf, value=math.nan))
    return leaf


def _as_written(value: Array | float, unit: str) -> tuple[Array | float, str] | str | float:
    """Returns a number as a model file holds it or, if it is traced, as a pair of the number and its unit."""
    if is_traced(value):
        return value, unit
    value = float(value)
    plain = int(value) if value.is_integer() and abs(value) < 1e15 else value
    return f"{plain!r} {unit}" if unit else plain


class Model(eqx.Module):
    """A system, described once. It is a JAX pytree whose leaf `values` holds every parameter in its own unit.

    A series whose values JAX traces is a further leaf.

    Args:
        **document: The keys of a model file, such as `components`, `system` and `mission`. A quantity is text such as
            "0.5 /yr", or a pair such as `(rate, "/yr")` whose number JAX may trace.

    Raises:
        ModelError: If a key or a value is unsound.

    >>> model = Model(components={"fan": {"failure": "1 /yr", "repair": "2 d"}}, system="fan")
    >>> sorted(model.parameters)
    ['components.fan.failure', 'components.fan.repair']
    """

    values: Array
    series: dict[str, Array]  # The values that were given as tracers, by path.
    form: Form = eqx.field(static=True)

    def __init__(self, origin: Origin | None = None, /, **document: object) -> None:
        if not isinstance(origin, Origin | None):
            raise ModelError("Model takes a model's keys as keywords. For a file or a mapping, use jaxrel.load")
        origin = origin or Origin()
        with origin.locating():
            document = MODEL.read({"jaxrel": FORMAT_VERSION, **origin.open_files(document)}, "")
            self.form = Form(document, origin)
        leaves = _leaves_by_path(document)
        self.series = {path: leaf.value for path, leaf in leaves.items() if _is_traced_series(leaf)}
        given = [number.value for number in _parameters(leaves)]
        # NumPy's while they are concrete, so that loading and checking a model compile nothing.
        self.values = jnp.stack(given).astype(float) if is_traced(given) else np.array(given, float)  # type: ignore[assignment]
        tracing.mark(self.values, (index for index, value in enumerate(given) if is_traced(value)))

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {len(self.system.parts)} parts, {len(self.form.indices)} parameters)"

    @property
    def name(self) -> str:
        return self.form.document.get("name") or self.form.origin.file or "model"

    @property
    def system(self) -> System:
        """The model's parts and blocks.

        A capacity is free in it if it is traced, or no longer has the value that the model was built with.
        """
        system, free = self.form.system, self.form.free
        if free is None and system.capacities:
            indices = self.form.capacities
            built_with = self.form.values_as_built[indices]
            if is_traced(self.values):
                moved = np.isin(indices, tracing.indices(self.values)) | np.isnan(built_with)
            else:
                moved = (np.asarray(self.values)[..., indices] != built_with).reshape(-1, len(indices)).any(0)
            free = tuple(map(Ref, indices[moved] + len(CONSTANTS)))
        return with_free(system, free or ())

    def freeing(self, indices: Iterable[int]) -> "Model":
        """Returns the model for an analysis that traces it, but changes only the parameters at `indices`.

        All other capacities stay constants of the structure.
        """
        refs = {*self.system.free, *(index + len(CONSTANTS) for index in indices)}
        return self._with_free(tuple(ref for ref, _ in self.form.system.capacities if ref in refs))

    def with_fixed_capacities(self) -> "Model":
        """Returns the model for a caller that keeps all capacities at the values that it was built with."""
        return self._with_free(())

    def _with_free(self, refs: tuple[Ref, ...]) -> "Model":
        form = copy.copy(self.form)
        model = copy.copy(self)
        form.free = refs
        vars(form).pop("_identity", None)
        object.__setattr__(model, "form", form)
        return model

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self.form.document.get("scenarios", ()))

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.form.warnings

    @property
    def parameters(self) -> dict[str, Array]:
        """Every differentiable number by path, in the unit that the model uses there."""
        return {path: self.values[..., index] for path, index in self.form.indices.items()}

    def to_dict(self) -> dict[str, Parsed]:
        """Returns the model as plain data, as a model file holds it."""
        return _without_samples(self._document())

    def _document(self) -> dict[str, Parsed]:
        """Returns the document with the model's present values in it, and with the samples of its series."""
        system, parameters = self.form.system, self.form.parameters
        fixed = {ref for ref, _ in system.capacities} - {*self.system.free} if is_traced(self.values) else ()
        constants = {parameters[ref - len(CONSTANTS)].path for ref in fixed}

        def write(leaf: object) -> object:
            if not isinstance(leaf, Number):
                return self.current(leaf) if isinstance(leaf, Samples) else leaf
            if (series := self.series.get(leaf.path)) is not None:
                return series if is_traced(series) else series.tolist()
            is_held = leaf.is_parameter and leaf.path not in constants
            value = self.values[self.form.indices[leaf.path]] if is_held else leaf.value
            return _as_written(value, leaf.unit.text)

        return paths.transform(self.form.document, write)

    def current(self, samples: Samples) -> Samples:
        """Returns a series of the form with the values that it has in this model, which JAX may trace."""
        if (values := self.series.get(samples.traced_at)) is None:
            return samples
        return replace(samples, values=values if is_traced(values) else np.asarray(values), traced_at="")  # type: ignore[arg-type]

    def number(self, path: str) -> Number:
        """Returns the number at `path`, also where a component takes it from its type.

        Use it for its unit and range. Its value may be out of date.
        """
        return self.form.number(path)

    def set(self, changes: Mapping[str, Parsed]) -> "Model":
        """Returns a copy with other values.

        Args:
            changes: The new value by path, or None to remove one. A bare number is in the unit used there.

        Returns:
            The new model, checked unless a number is traced.

        >>> float(load("pumps").set({"types.pump.repair": 4}).parameters["types.pump.repair"])
        4.0
        """
        if series := {path: changes[path] for path in changes if self._are_traced_values(path, changes[path])}:
            others = {path: changes[path] for path in changes if path not in series}
            if all(path in self.form.indices for path in others):
                return self._with_series(series).set(others) if others else self._with_series(series)
        are_parameters = all(path in self.form.indices and _is_bare_number(changes[path]) for path in changes)
        if are_parameters and is_traced((dict(changes), self.values)):
            indices = np.array([self.form.indices[path] for path in changes], int)
            values = jnp.asarray(self.values).at[indices].set(jnp.array(list(changes.values()), float))
            traced = (self.form.indices[path] for path, value in changes.items() if is_traced(value))
            # A capacity that is not the system's own must be free, traced or not.
            capacities = set(np.intersect1d(self.form.capacities, indices).tolist())
            capacities.update(ref - len(CONSTANTS) for ref in self.system.free)
            tracing.mark(values, [*tracing.indices(self.values), *traced, *capacities])
            return self.with_values(values)
        return self.edit({path: self._with_unit(path, value) for path, value in changes.items()})

    @staticmethod
    def _are_traced_values(path: str, value: object) -> bool:
        return path.endswith(".values") and is_traced(value)

    def _with_series(self, changes: Mapping[str, object]) -> "Model":
        """Returns the model with other values in its series.

        It is built anew from its last known parameters if there are any, since they size the engines' arrays.
        """
        if is_traced(self.values) and not np.isnan(self.form.values_as_built).any():
            rebuilt = self.with_values(self.form.values_as_built).edit(changes)
            if rebuilt.form.indices == self.form.indices:
                return rebuilt.with_values(self.values)
        return self.edit(changes)

    def _with_unit(self, path: str, value: object) -> object:
        """Returns a bare number paired with the unit that is used at `path`, and any other value as it is."""
        with contextlib.suppress(ModelError):
            if _is_bare_number(value):
                return value, self.number(path).unit.text
        return value

    def with_values(self, values: Array | np.ndarray) -> "Model":
        """Returns a copy with another vector of parameters, which is not checked."""
        return eqx.tree_at(lambda model: model.values, self, values)

    def edit(self, changes: Mapping[str, object], source: str = "") -> "Model":
        """Returns a copy with other values, which are written as in a file, with their units.

        `source` is the path at which the model's file holds the changes, if it does. Errors then point there.
        """
        origin = self.form.origin.changed(changes, source)
        document = self._document()
        with origin.locating():
            changes = _with_files_dropped(document, changes)
            if swaps := {path: changes[path] for path in changes if path.partition(".")[0] == "tables"}:
                document = _with_other_tables(document, swaps, origin)
            paths.edit(document, {path: value for path, value in changes.items() if path not in swaps})
        return from_document(document, origin)

    def scenario(self, name: str) -> "Model":
        """Returns the model as one of its scenarios changes it."""
        if name not in self.scenarios:
            message = f"there is no scenario '{name}'. {suggest(name, self.scenarios)}"
            raise ModelError(message, file=self.form.origin.file)
        return self.edit(self.form.document["scenarios"][name], f"scenarios.{name}")

    @property
    def digest(self) -> str:
        """A hash of what the model means: the order of keys and its scenarios do not count."""
        document = {key: item for key, item in _without_files(self._document()).items() if key != "scenarios"}
        text = json.dumps(document, sort_keys=True, default=lambda leaf: getattr(leaf, "__qualname__", repr(leaf)))
        return hashlib.sha256(text.encode()).hexdigest()

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Adds the file and the line to a `ModelError` that is raised inside the `with` block."""
        with self.form.origin.locating():
            yield

    def check_numbers(self) -> None:
        """Raises as loading would, if the model was changed as a pytree and a number is now out of range.

        Traced numbers are not checked.
        """
        if is_traced(self) or (np.array_equal(self.values, self.form.values_as_built) and not self.series):
            return
        inputs = self.with_values(np.asarray(self.values)).inputs()._replace(functions={})
        with np.errstate(all="ignore"):
            if not self._accepts(inputs, np):
                self.edit({})

    def is_valid(self) -> Flag | bool:
        """Returns whether its traced numbers are in range. For numbers that are known, it raises if they are not."""
        self.check_numbers()
        inputs = self.inputs()
        return self._accepts(inputs, jnp) if is_traced((self, inputs)) else True

    def _accepts(self, inputs: Inputs, xp: ModuleType) -> Flag:
        is_valid = are_valid(self.form.parameters, self.form.system, inputs, xp)
        series = [replace(self.number(path), value=values) for path, values in self.series.items()]
        return is_valid & series_are_valid(series, inputs, xp) if series else is_valid

    def inputs(self) -> Inputs:
        """Returns the numbers in base units, as the engines take them."""
        require_float64()
        form = self.form
        system = self.form.system
        if lack := lack_of_probability(system):
            path = needed_unknowns(system)[0].path
            hint = f"If it is not misspelt, name the file that defines it too, or --set {path}.probability=0.01"
            with self.locating():
                raise ModelError(f"{lack}, which only 'cutsets' and 'check' can do without. {hint}", path)
        xp: ModuleType = np if isinstance(self.values, np.ndarray) else jnp
        scale, shift = (np.array([getattr(n.unit, key) for n in form.parameters]) for key in ("scale", "shift"))
        numbers = xp.concatenate([np.array(CONSTANTS), self.values * scale + shift])
        grid = calendars.weather_grid(system)
        weather = [(self.current(each).base_value, each.step) for each in form.weather.values()]
        series = tuple(calendars.on_grid(*each, grid, jnp if is_traced(each) else np) for each in weather)
        # Python laws run here, outside the engines, so that a new function compiles nothing anew.
        functions = python_laws.factors(system, form.functions, numbers, series) if form.functions else {}
        load = form.load and at_step(self._load(self.current(form.load), numbers), form.load.step, system.load_step)
        outputs = tuple(at_step(self.current(each).base_value, each.step, system.load_step) for each in form.outputs)
        return Inputs(numbers, series, functions, load, outputs)  # type: ignore[arg-type]

    def _load(self, samples: Samples, numbers: Array) -> Values:
        """Returns the demand series as fractions of the system's rating."""
        rating = self.form.system.blocks[-1].rating
        load = samples.base_value.clip(min=0.0)
        if peak := self.form.document["demand"].get("peak"):
            peak_value = numbers[self.form.indices[peak.path] + len(CONSTANTS)]
            return load / load.max() * peak_value * share_of(peak.unit, rating, peak.path)
        return demand_shares(samples, rating)


def from_document(document: Mapping[Parsed, object], origin: Origin) -> Model:
    """Returns the model for a document whose keys have not been checked yet."""
    if "cls" in document:  # It would collide with an argument of Equinox's, so it is refused first.
        with origin.locating():
            MODEL.read({"cls": None}, "")
    return Model(origin, **{str(key): item for key, item in document.items()})


def _with_other_tables(document: dict[str, Parsed], changes: Mapping[str, object], origin: Origin) -> dict[str, Parsed]:
    """Returns the document with the rows of its old `tables` taken out, and those of the changed ones read in."""
    for group, _, name in (path.partition(".") for path in origin.rows):
        document.get(group, {}).pop(name, None)
    if origin.tables is not None:
        document["tables"] = paths.copied(origin.tables)
    origin.tables = None
    origin.rows = ()
    paths.edit(document, changes)
    return origin.open_files(document)


def _with_files_dropped(document: dict[str, Parsed], changes: Mapping[str, object]) -> dict[str, object]:
    """Returns the changes, and those by which new `values` take the place of a series' file."""
    dropped: dict[str, object] = {}
    for path, _, key in (path.rpartition(".") for path in changes if changes[path] is not None):
        if path and key == "values" and path not in changes:
            dropped |= in_place_of_file(paths.value_at(document, path), path)
    return dropped | dict(changes)


def _is_bare_number(value: object) -> bool:
    if isinstance(value, bool):
        return False
    return isinstance(value, int | float | np.number | np.ndarray | Array) and not np.ndim(value)


def _without_files(node: object) -> Parsed:
    """Returns the document without the file names of its series, so that a series counts by its values alone."""
    if not isinstance(node, dict):
        return list(map(_without_files, node)) if isinstance(node, list) else node
    is_series = isinstance(node.get("samples"), Samples)
    return {key: _without_files(item) for key, item in node.items() if not (is_series and key == "file")}


def _without_samples(node: object) -> Parsed:
    if isinstance(node, dict):
        return {key: _without_samples(item) for key, item in node.items() if not isinstance(item, Samples)}
    return list(map(_without_samples, node)) if isinstance(node, list) else node
