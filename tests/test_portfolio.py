"""The frontiers of Chang, Meade, Beasley and Sharaiha, each from one batched call."""

import numpy as np
import pytest

import qpx
from benchmarks import datasets
from tests.problems import needs_data, peer_solution

LAST_DIGIT = 1e-10  # the files print ten decimals


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("market", [1, 2, 3])
def test_the_published_frontier_is_reproduced(market):
    numbers = np.array((datasets.ROOT / f"portfolio/port{market}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    triples = numbers[1 + 2 * n :].reshape(-1, 3)
    i, j = triples[:, :2].T.astype(int) - 1
    covariance = np.zeros((n, n))
    covariance[i, j] = covariance[j, i] = triples[:, 2] * deviation[i] * deviation[j]
    returns, variances = np.loadtxt(datasets.ROOT / f"portfolio/portef{market}.txt").T
    assert len(returns) == 2000

    A, b = np.stack([mean, np.ones(n)]), np.column_stack([returns, np.ones(2000)])
    solution = qpx.solve(2 * covariance, np.zeros(n), A=A, b=b, lb=0)

    assert solution.solved.all()
    # A printed return is rounded too, which moves the variance by the frontier's slope.
    slope = abs(np.gradient(variances, returns))
    excess = abs(solution.objective - variances) / (LAST_DIGIT * (1 + slope))
    assert excess.max() <= 1
    # What remains is the published figures' own error: where it is largest, PIQP sides with us.
    worst = excess.argmax()
    x = peer_solution(
        qpx.Problem(covariance / variances[worst], np.zeros(n), A=A, b=b[worst], lb=0)
    )
    assert abs(x @ covariance @ x - solution.objective[worst]) < LAST_DIGIT / 1000
