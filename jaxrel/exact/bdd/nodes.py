"""A decision diagram as arrays, so that NumPy can take a whole layer of it at once."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from jaxrel.errors import Unavailable

if TYPE_CHECKING:
    from oxidd.bdd import BDDFunction
    from oxidd.zbdd import ZBDDFunction

Function = TypeVar("Function", "BDDFunction", "ZBDDFunction")

FALSE, TRUE = 0, 1
_BELOW_ALL = 2**31 - 1


class Nodes(NamedTuple):
    """The nodes of a diagram. The first two are the terminals. Each other tests a Boolean variable, its `bit`."""

    bit: np.ndarray
    high: np.ndarray
    low: np.ndarray
    roots: np.ndarray

    @staticmethod
    def of(functions: Sequence[Function]) -> "Nodes":
        """Exports OxiDD's functions through a file, which is several times faster than a call for each node."""
        try:
            with tempfile.TemporaryDirectory(prefix="jaxrel-") as folder:
                file = os.path.join(folder, "diagram")
                functions[0].manager.export_dddmp(file, functions, ascii=True)
                return _read(file)
        except OSError as error:
            raise Unavailable(f"a decision diagram needs a temporary file. Set TMPDIR to a folder ({error})") from None

    def from_below(self) -> Iterator[tuple[int, int, int]]:
        """Yields the bit and the children of each node but the terminals. Children come before their parents."""
        return zip(*(field[2:].tolist() for field in (self.bit, self.high, self.low)), strict=True)

    def entries(self, starts: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        """Yields each range of bits between two `starts`, from the top: its index, and the nodes that enter it."""
        owner = np.searchsorted(starts, self.bit, "right") - 1
        entered = np.zeros(len(owner), bool)
        entered[self.roots] = True
        for children in (self.high, self.low):
            entered[children[owner[children] != owner]] = True
        rows = np.flatnonzero(entered)
        rows = rows[np.argsort(owner[rows], kind="stable")]
        edges = np.searchsorted(owner[rows], np.arange(len(starts)))
        for index in np.flatnonzero(np.diff(edges)).tolist():
            yield index, rows[edges[index] : edges[index + 1]]

    def step(self, rows: np.ndarray, bit: int, value: np.ndarray | int) -> np.ndarray:
        """Returns where `rows` lead when `bit` has this value."""
        return np.where(self.bit[rows] == bit, np.where(value, self.high[rows], self.low[rows]), rows)


def _read(file: str) -> Nodes:
    with open(file, encoding="ascii") as stream:
        header = {}
        while (words := stream.readline().split())[0] != ".nodes":
            header[words[0]] = words[1:]
        count = int(header[".nnodes"][0])
        # One or both terminals come first. A diagram of sets calls them 'empty' and 'base'.
        first = [stream.readline().split() for _ in range(min(count, 2))]
        rest = np.loadtxt(stream, np.int32, ndmin=2, max_rows=count - 2) if count > 2 else np.zeros((0, 4), np.int32)
    numbers = np.arange(count + 1, dtype=np.int32)
    numbers[1 : len(first) + 1] = [{"F": FALSE, "E": FALSE, "T": TRUE, "B": TRUE}[words[1][0]] for words in first]
    numbers[3:] -= 1
    bit = np.concatenate([[_BELOW_ALL] * 2, np.array(header.get(".ids", []), int)[rest[:, 1]]])
    high, low = (np.concatenate([[FALSE, TRUE], numbers[rest[:, side]]], dtype=np.int32) for side in (2, 3))
    return Nodes(bit, high, low, numbers[np.array(header[".rootids"], int)])
