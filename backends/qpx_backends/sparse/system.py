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
from typing import Any

import numpy as np

from qpx_backends.program import Table
from qpx_backends.sparse.memory import Remembers
from qpx_backends.sparse.ordering import Graph
from qpx_backends.sparse.pattern import Integers, Pattern, starts_of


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

    def positions(self) -> tuple[Integers, Integers]:
        """The row and the column in K of each entry of the blocks, end to end."""
        tops = np.cumsum([0, *(block.size[0] for block in self.blocks)])
        rows = [block.rows + top for block, top in zip(self.blocks, tops, strict=False)]
        columns = [block.columns for block in self.blocks]
        return np.concatenate(rows, dtype=np.int64), np.concatenate(columns, dtype=np.int64)

    def graph(self) -> Graph:
        """With each vertex's neighbours in order, which spares AMD a sort."""
        rows, columns = self.positions()
        below = rows > columns
        rows, columns = rows[below], columns[below]
        edges = np.concatenate([rows << 32 | columns, columns << 32 | rows])
        edges.sort()
        return Graph(starts_of(edges >> 32, self.n), edges & (2**32 - 1))

    def _table(self) -> Any:
        return self.derived(import_module("qpx_backends.sparse.panels").table_of)
