"""What the user says about a file of field data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from jaxrel.errors import ModelError
from jaxrel.formats.tables.questions import Flag


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` that bear on how the file is read."""

    columns: Mapping[str, str]
    ignore: tuple[str, ...]
    failed: tuple[str, ...]
    by: tuple[str, ...]
    unit: str | None
    since: str | None
    until: str | None
    installed: str | None
    dates: str | None
    has_restores: bool  # The user has said what a repair restores, and so that these are work orders.
    needs_ages: bool  # A constant rate is not among the distributions.

    def adding(self, flags: Iterable[Flag]) -> "Options":
        """Returns the options of the same command line with these flags at its end."""
        options = self
        for name, value in flags:
            if name == "column":
                role, _, heading = value.partition("=")
                if options.columns.get(role, heading) != heading:
                    raise ModelError(f"two columns are named for '{role}'", "column")
                options = replace(options, columns={**options.columns, role: heading})
            elif name == "distribution":
                options = replace(options, needs_ages=False)
            else:
                given = getattr(options, name)
                options = replace(options, **{name: (*given, value) if isinstance(given, tuple) else value})  # type: ignore[arg-type]
        return options
