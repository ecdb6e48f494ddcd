"""The file that a long run saves its totals in: a line with the format's version, a SHA-256, then NumPy arrays."""

import hashlib
import io
import json
import os
import re
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS
from jaxrel.simulation.blocks import GROUP
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.cluster import ProcessGroup
from jaxrel.simulation.driver.statistics import Moments
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.writing import write_atomically

FORMAT = 1  # Raise it when `Totals.state` changes, or the bins of `Quantiles`.
STORY_VERSION = 3  # Raise it when a release changes the random streams, or how the kernel rounds.
SECONDS_BETWEEN_SAVES = 10.0

_VERSION = "version of the stories"
_HEADING = re.compile(rb"jaxrel checkpoint ([0-9]{1,9})\n")
_ANEW = "It was left as it is. To start anew, name another file"
_SET_ASIDE = (
    "an earlier release drew the checkpoint's stories of the long run, and may have measured them after a shorter "
    "warm-up. They stay in the file, but the long run was simulated anew"
)


def request_of(model: Model, names: Sequence[str], options: Options, seed: int) -> dict[str, object]:
    """Returns all that the totals depend on, but for the number of stories."""
    stories = {_VERSION: STORY_VERSION, "model": fingerprint(model), "seed": int(seed)}
    return stories | {"set of measures": [sorted(names), options.breakdown], "number of points": options.points}


def fingerprint(model: Model) -> str:
    """Returns the model's hash. A Python law counts by its factors, since its name may hold its address."""
    if not model.form.functions:
        return model.digest
    document = {key: item for key, item in model.to_dict().items() if key != "scenarios"}
    digest = hashlib.sha256(json.dumps(document, sort_keys=True, default=lambda _: "function").encode())
    # Capacities are in the document already. Format 1 has them nowhere else.
    inputs, paths = model.inputs(), enumerate(model.form.indices, len(CONSTANTS))
    capacities = [ref for ref, path in paths if path == "demand" or path.endswith(".capacity")]
    for leaf in jax.tree.leaves((np.delete(inputs.numbers, capacities), *inputs[1:])):
        digest.update(repr(leaf.shape).encode() + np.asarray(leaf, "<f8").tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Holds the totals of each kind of run in a section. In a cluster, only the first process touches the file."""

    def __init__(self, file: str | os.PathLike[str], request: dict[str, object], group: ProcessGroup) -> None:
        self._file, self._team, self._saved_at = os.fspath(file), group, -np.inf
        self._is_older = False
        self._arrays: dict[str, np.ndarray] = {"request": np.array(json.dumps(request))}
        if payload := group.gather(group.together(self._read))[0]:
            try:
                self._arrays = dict(np.load(io.BytesIO(payload), allow_pickle=False))
                theirs = dict(json.loads(str(self._arrays["request"])))
            except (ValueError, TypeError, KeyError, OSError, EOFError, zipfile.BadZipFile):
                raise self._refusal("the checkpoint is damaged") from None
            self._is_older = theirs.get(_VERSION) in range(1, STORY_VERSION)
            for what, ours in request.items():
                if theirs.get(what) != ours and not (what == _VERSION and self._is_older):
                    both = f" ({theirs.get(what)}, not {ours})" if isinstance(ours, int) else ""
                    raise self._refusal(f"the checkpoint is of another {what}{both}")

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f"{why}. {_ANEW}", file=self._file)

    def _read(self) -> bytes:
        if self._team.rank or not os.path.exists(self._file):
            return b""
        if not os.path.isfile(self._file):
            raise self._refusal("this is not a regular file")
        try:
            with Path(self._file).open("rb") as stream:
                if not (heading := _HEADING.fullmatch(stream.readline(64))):
                    raise self._refusal("this is not a checkpoint, or it is damaged")
                if int(heading[1]) != FORMAT:
                    raise self._refusal(f"the checkpoint has format {int(heading[1])}, and this jaxrel reads {FORMAT}")
                checksum, payload = stream.readline(65), stream.read()
        except OSError as error:
            raise ModelError(f"cannot be read: {error.strerror or error}", file=self._file) from None
        if checksum != _checksum(payload) or not payload:
            raise self._refusal("the checkpoint is damaged: its checksum does not match")
        return payload

    def resume(self, totals: Totals, opening: Chunk, stories: int) -> list[str]:
        """Fills empty totals with what is saved, if anything is. Returns what the user is to be told.

        `opening` is the first group of stories, simulated again: it shows a change of kernel that no version records.
        """
        section = _section(totals)
        saved = {key.removeprefix(section): item for key, item in self._arrays.items() if key.startswith(section)}
        sample = np.array([opening.columns[column].sum() for column in totals.columns])
        are_alike = (
            bool(saved) and saved["opening"].shape == sample.shape and np.allclose(saved["opening"], sample, 1e-9, 0)
        )
        notes = []
        if saved and self._is_older and totals.run.span and not (are_alike or _has_same_window(saved, totals, opening)):
            self._arrays = {
                f"set aside: {key}" if key.startswith(section) else key: item for key, item in self._arrays.items()
            }
            saved, notes = {}, [_SET_ASIDE]
        if not saved:
            fresh = {"opening": sample, "columns": np.array(totals.columns), "hours": np.array(totals.run.hours)}
            self._arrays |= {section + key: item for key, item in fresh.items()}
            return notes
        # Stories with later numbers have other random numbers, so they are independent of those of any version.
        if saved["columns"].tolist() != totals.columns or not (are_alike or self._is_older):
            raise self._refusal("the checkpoint is of another version of the stories: its first ones now end otherwise")
        if (count := int(saved["count"])) > stories:
            raise self._refusal(f"the checkpoint holds {count:,} stories, more than the {stories:,} asked for")
        totals.restore(saved)
        notes = [f"{count:,} stories{' of importance sampling' * totals.run.options.biased} came from the checkpoint"]
        if not are_alike:
            notes.append(
                "an earlier release drew them otherwise, so the result is as sound as a new run's, but differs"
            )
        elif not np.array_equal(saved["opening"], sample):
            notes.append("they were rounded a little otherwise, so the last digits may differ from an unbroken run's")
        return notes

    def save(self, totals: Totals, at_once: bool = True) -> None:
        """Saves the totals, which must end at a whole group of stories."""
        self._team.together(self._write, totals, at_once)

    def _write(self, totals: Totals, at_once: bool) -> None:
        if self._team.rank or not (at_once or time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES):
            return
        self._arrays |= {_section(totals) + key: item for key, item in totals.state().items()}
        packed = io.BytesIO()
        np.savez_compressed(packed, **self._arrays)  # type: ignore[arg-type]
        payload = packed.getvalue()
        write_atomically(self._file, b"jaxrel checkpoint %d\n" % FORMAT + _checksum(payload) + payload)
        self._saved_at = time.monotonic()


def _has_same_window(saved: dict[str, np.ndarray], totals: Totals, opening: Chunk) -> bool:
    """Returns whether stories of the long run are sure to have been measured for as long as this run's are.

    Older files do not say. But two windows differ by 19 % or more, and so would the failures and costs in them.
    """
    if "hours" in saved:
        return bool(saved["hours"] == totals.run.hours)
    moments = Moments()
    moments.centre = saved["centre"]
    moments.merge(int(saved["count"]), saved["sums"], saved["products"])
    theirs = dict(zip(saved["columns"].tolist(), moments.mean, strict=True))
    for column in sorted({"failures", "cost"} & theirs.keys()):
        mean, stderr = opening.columns[column].mean(), opening.columns[column].std() / GROUP**0.5
        if 5 * stderr < 0.1 * mean:
            return bool(abs(theirs[column] - mean) < 0.05 * mean)
    return False


def _section(totals: Totals) -> str:
    options = totals.run.options
    kind = "first failure" if options.until_failure else "long run" if options.steady else "mission"
    return kind + (", biased/" if options.biased else "/")


def _checksum(payload: bytes) -> bytes:
    return hashlib.sha256(payload).hexdigest().encode() + b"\n"
