"""Indexing by tables, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxrel.numerics.indexing import in_order, summed_into, take

VALUES = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize("indices", [2, [], [3, -1, 0], [[0, 1], [1, -4]]], ids=str)
def test_rows_are_taken_as_numpy_takes_them(indices):
    assert_array_equal(take(VALUES, indices), VALUES[np.array(indices, int)], strict=True)


@pytest.mark.parametrize("index", [4, -5])
def test_an_index_out_of_range_is_refused(index):
    with pytest.raises(IndexError):
        take(VALUES, [0, index])


@pytest.mark.parametrize("shape", [(2, 3), (50, 50)], ids=["small", "large"])
def test_values_for_one_cell_add_up(shape):
    cells, expected = (np.array([0, 1, 0, 1]), np.array([shape[1] - 1, 0, -1, 1])), np.zeros(shape)
    np.add.at(expected, cells, [7.0, 0.0, 1.0, 7.0])
    assert_array_equal(summed_into(shape, cells, VALUES[:, 1], np.array([2, 4, 0, 2])), expected)


@pytest.mark.parametrize("groups", [([0, 1], [2]), ([2], [0, 1]), ([0, 2], [1])], ids=str)
def test_groups_are_put_back_in_order(groups):
    assert_array_equal(in_order(groups, [VALUES[:, group] for group in groups], -1), VALUES)
