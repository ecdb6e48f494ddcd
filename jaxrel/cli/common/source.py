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
        """Returns the model with the scenario applied, and then --set, which so has the last word."""
        return self.with_settings(model if scenario is None else model.scenario(scenario), scenario)

    def with_settings(self, model: "Model", scenario: str | None) -> "Model":
        """Applies --set to a model that this scenario has already changed."""
        changes = self._changes()
        try:
            return model.edit(changes) if changes else model
        except ModelError as error:
            for gone, value in model.form.document.get("scenarios", {}).get(scenario, {}).items():
                inside = [path for path in changes if path.startswith(f"{gone}.")]
                if value is None and inside and f"{error.path}.".startswith(f"{gone}."):
                    message = f"the scenario '{scenario}' removes '{gone}', so this cannot be set there"
                    raise ModelError(f"{message} ({error.path}: {error.message})", inside[0], "--set") from None
            raise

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
