"""The model that a command line names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxrel.errors import ModelError

if TYPE_CHECKING:
    from jaxrel.model.model import Model


def assignment(text: str, option: str, example: str) -> tuple[str, str]:
    """Returns the two sides of an option's PATH=VALUE."""
    path, _, value = text.partition("=")
    if not path.strip() or not value.strip():
        raise ModelError(f"'{text}' is not a path, '=' and a value. Write it as in {option} '{example}'", option)
    return path.strip(), value.strip()


@dataclass(frozen=True)
class Source:
    """MODEL, --scenario and --set."""

    paths: Sequence[str]
    scenario: str | None
    settings: Sequence[str]

    def written(self) -> "Model":
        """Returns the model as its files have it."""
        from jaxrel.formats.model_file import load

        return load(*self.paths)

    def load(self) -> "Model":
        return self.changed(self.written(), self.scenario)

    def changed(self, model: "Model", scenario: str | None) -> "Model":
        """The scenario first, so that --set has the last word."""
        model = model if scenario is None else model.scenario(scenario)
        return model.edit(self._changes()) if self.settings else model

    def remark(self) -> str:
        """Returns how the model differs from its file, for the head of a report."""
        changes = [f"the scenario '{self.scenario}'"] * (self.scenario is not None) + list(self.settings)
        return f"With {'; '.join(changes)}" if changes else ""

    def _changes(self) -> dict[str, object]:
        from jaxrel.formats import yaml_text

        changes = {}
        for setting in self.settings:
            path, value = assignment(setting, "--set", "types.pump.repair=8 h")
            if path in changes:
                raise ModelError("it is set twice. Give each path once", path, "--set")
            try:
                changes[path] = yaml_text.parse(value)[0]
            except ModelError as error:
                raise ModelError(error.message, path, "--set") from None
            if changes[path] is None and value.lower() not in ("null", "~"):
                raise ModelError(f"'{value}' is not a value in YAML. Quote it, or write null to remove", path, "--set")
        return changes
