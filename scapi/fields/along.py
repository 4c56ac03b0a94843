"""Read many fields along recorded paths. Fields that share their features pay for them once."""

from collections.abc import Callable, Iterator

import numpy as np

from scapi.arrays import Array
from scapi.fields.features import Features
from scapi.fields.field import Field

NUMBERS_AT_ONCE = 2**16  # keeps a chunk of paths in the cache


class PathReader:
    """For paths on one time grid."""

    def __init__(self, times: Array) -> None:
        self._times = times
        self._tables: dict[int, tuple[Field, Array]] = {}  # holding the field keeps its id from being reused

    def chunks(self, states: Array, numbers_a_node: int) -> Iterator[Array]:
        """Of whole paths, from states (paths, nodes, factors)."""
        paths = max(NUMBERS_AT_ONCE // (numbers_a_node * len(self._times)), 1)
        return (states[first : first + paths] for first in range(0, len(states), paths))

    def on(self, x: Array) -> Callable[[Field], Array]:
        """x: (paths, nodes, ..., factors). The function returns (points, columns), with the points in that order."""
        by_node = x.swapaxes(0, 1)
        designs: list[tuple[Features, Array]] = []

        def values(field: Field) -> Array:
            if not designs or not designs[-1][0].equals(field.features):
                designs.append((field.features, field.features(by_node.reshape(len(by_node), -1, x.shape[-1]))))
            if id(field) not in self._tables:
                self._tables[id(field)] = field, field.coefficients_at(self._times)
            read = designs[-1][1] @ self._tables[id(field)][1]
            return np.reshape(read.reshape(*by_node.shape[:-1], -1).swapaxes(0, 1), (-1, read.shape[-1]))

        return values
