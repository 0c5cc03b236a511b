"""The pattern of a symmetric quasi-definite matrix, made of blocks.

    K = [ S   B₁'  B₂' ]
        [ B₁  0    0   ] + diag(d)
        [ B₂  0    0   ]

If S + diag(d) is positive definite and the rest of d is negative, K has a factor LDL' in any
order of elimination, and the signs of D are known (Vanderbei, "Symmetric Quasi-Definite
Matrices"). So one analysis of the pattern serves for all values.
"""

from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpx_backends.program import Table
from qpx_backends.sparse.memory import Remembers
from qpx_backends.sparse.ordering import Graph
from qpx_backends.sparse.pattern import Integers, Pattern, by_key, starts_of


class Triangle(NamedTuple):
    """K's entries on and below the diagonal, and where their values are."""

    rows: Integers
    columns: Integers
    block: Integers
    entry: Integers


class System(Remembers, Table):
    """The analysis happens when it is first needed, and is kept."""

    header = Path(__file__).with_name("ldl.h")
    blocks: tuple[Pattern, ...]

    def __init__(self, *blocks: Pattern) -> None:
        """From the pattern of S, which is symmetric, and at most two below it."""
        vars(self).update(blocks=blocks, digest=b"".join([b"K", *(b.digest for b in blocks)]))

    def __reduce__(self) -> tuple[Any, ...]:
        return System, self.blocks

    @property
    def n(self) -> int:
        """The order of K."""
        return sum(block.size[0] for block in self.blocks)

    @property
    def positives(self) -> int:
        """The order of S."""
        return self.blocks[0].size[0]

    @property
    def sizes(self) -> Any:  # type: ignore[override]
        return self._table().sizes

    @property
    def words(self) -> Any:  # type: ignore[override]
        return self._table().words

    @property
    def entries(self) -> int:  # type: ignore[override]
        return self.sizes.factor

    def triangle(self) -> Triangle:
        """Block by block."""
        parts, top = [], 0
        for number, block in enumerate(self.blocks):
            entry = np.flatnonzero(block.rows + top >= block.columns)
            parts.append(
                (block.rows[entry] + top, block.columns[entry], np.full(len(entry), number), entry)
            )
            top += block.size[0]
        return Triangle(
            *(np.concatenate(each, dtype=np.int64) for each in zip(*parts, strict=True))
        )

    def _table(self) -> Any:
        return self.derived(import_module("qpx_backends.sparse.panels").table_of)


def graph_of(triangle: Triangle, n: int) -> Graph:
    """With each vertex's neighbours in order, which spares AMD a sort."""
    off = triangle.rows != triangle.columns
    rows, columns = triangle.rows[off], triangle.columns[off]
    owners = np.concatenate([rows, columns])
    return Graph(starts_of(owners, n), np.concatenate([columns, rows])[by_key(owners)])
