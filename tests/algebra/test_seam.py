"""A toy second format. It works only if nothing outside `algebra` knows how a matrix is stored."""

from collections import namedtuple

import numpy as np
import pytest

import qpx
from qpx.algebra.matrix import Dense, Matrix, as_matrix
from qpx.inputs import storage
from tests.problems import planted

Flat = namedtuple("Flat", "values m n")


class ByColumns(namedtuple("Fields", "backend values m n"), Matrix):
    """All entries in one vector, column after column."""

    def _table(self):
        return Dense(self.backend, self.values.reshape(-1, self.n, self.m).mT)

    @property
    def size(self):
        return self.m, self.n

    def at_rows(self, vector):
        return np.tile(vector, self.n)

    def at_columns(self, vector):
        return np.repeat(vector, self.m, axis=-1)

    def row_sums(self):
        return self._table().row_sums()

    def transposed(self):
        return ByColumns(self.backend, *flat("", self._table().values.mT))

    def diagonal(self):
        return self.values[..., :: self.m + 1]

    def factor(self, shift, grams=(), *more):
        return self._table().factor(shift, [(M._table(), w) for M, w in grams], *more)

    def dense(self):
        raise AssertionError("somebody asked for a dense matrix")

    def stored(self):
        return Flat(*self[1:])


as_matrix.register(Flat, lambda part, backend: ByColumns(backend, *part))


def flat(name, matrix):
    return Flat(matrix.mT.reshape(*matrix.shape[:-2], -1), *matrix.shape[-2:])


@pytest.fixture
def toy(monkeypatch):
    def stored(name, part):
        return flat(name, part) if name in storage.MATRICES else part

    monkeypatch.setattr("qpx.inputs.data.stored", stored)


def solve(problem, **options):
    return qpx.solve(problem, method="interior-point", fuse=False, **options)


@pytest.mark.parametrize("options", [{}, {"eps_abs": 1e-9, "eps_rel": 0}])
def test_the_interior_point_method_and_the_check(toy, options):
    problem, expected = planted(0, (3,))
    solution = solve(problem, **options)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, expected["x"], atol=1e-7)


def test_a_certificate(toy):
    problem = qpx.Problem(np.eye(2), [[0, 0]], [[1, 1]], [-1], lb=0)
    assert solve(problem).status_name == ["PRIMAL_INFEASIBLE"]


def test_a_gradient(toy):
    problem, step = planted(0, (3,))[0], 1e-6
    gradient = qpx.vjp(problem, solve(problem), {"x": np.ones(5)}, wrt="q", fuse=False)["q"]
    for k, unit in enumerate(step * np.eye(5)):
        up, down = (solve(problem.replace(q=problem.q + dq)).x.sum(-1) for dq in (unit, -unit))
        np.testing.assert_allclose(gradient[:, k], (up - down) / (2 * step), atol=1e-6)
