"""Where a model came from: the lines that its errors point to, and how the files that it names are opened."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import Parsed

Place = tuple[str, int | None]


@dataclass
class Origin:
    file: str = ""
    places: dict[str, Place] = field(default_factory=dict)  # File and line, by path.
    warnings: list[str] = field(default_factory=list)
    # Replaces each `{file: ...}` of a document by its contents, and adds to the places and warnings.
    opener: Callable[[dict[str, Parsed], "Origin"], dict[str, Parsed]] | None = None
    tables: Parsed = None  # The document's key `tables`, as it was written.
    rows: tuple[str, ...] = ()  # The paths of the components and types that were read from those tables.

    def open_files(self, document: dict[str, Parsed]) -> dict[str, Parsed]:
        return self.opener(document, self) if self.opener else document

    def changed(self, changes: Mapping[str, object], source: str) -> "Origin":
        """Returns the origin after `changes`.

        They are written at the path `source` or, if that is empty, in no file.
        """
        stale = tuple(f"{path}." for path in changes)
        places = {path: place for path, place in self.places.items() if not f"{path}.".startswith(stale)}
        places.update(dict.fromkeys(changes, (self.file, None)))
        if source:
            prefix = f"{source}."
            places.update({p.removeprefix(prefix): place for p, place in self.places.items() if p.startswith(prefix)})
        return replace(self, places=places, warnings=list(self.warnings))

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Adds the file and the line to a `ModelError` that is raised inside the `with` block."""
        try:
            yield
        except RecursionError:
            raise ModelError("it is nested too deeply: past the limit on nesting", file=self.file) from None
        except ModelError as error:
            if not error.file:
                path = error.path
                while path and path not in self.places:
                    path = path.rpartition(".")[0]
                error.file, error.line = self.places.get(path, (self.file, None))
            raise
