"""Portfolios, hedges and prices."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from .data import few, maximise, minimise, walk


def _returns(rng: Generator, days: int, assets: int) -> np.ndarray:
    """Daily, and driven by one market."""
    market = 0.01 * rng.standard_normal((days, 1)) * rng.uniform(0.5, 1.5, assets)
    return 4e-4 + market + rng.uniform(0.003, 0.02, assets) * rng.standard_normal((days, assets))


def markowitz(rng: Generator, size: int) -> cp.Problem:
    """The sample covariance is singular if there are more assets than days."""
    assets = size // 7 + 5
    returns = _returns(rng, 60, assets)
    weights = cp.Variable(assets)
    risk = cp.quad_form(weights, cp.psd_wrap(np.cov(returns.T)))
    return maximise(returns.mean(axis=0) @ weights - 5 * risk, cp.sum(weights) == 1, weights >= 0)


def rebalancing_in_dollars(rng: Generator, size: int) -> cp.Problem:
    """A factor model with costs of trading, for a fund of 100 million."""
    held, loadings = 1e8 * rng.dirichlet(np.ones(size)), rng.normal(0.03, 0.05, (4, size))
    own, mean = rng.uniform(0.1, 0.4, size), rng.normal(0.06, 0.02, size)
    x = cp.Variable(size)
    risk = cp.sum_squares(loadings @ x) + cp.sum_squares(cp.multiply(own, x))
    gain = mean @ x - 2e-8 * risk - 0.005 * cp.norm1(x - held)
    return maximise(gain, cp.sum(x) == held.sum(), x >= 0)


def conditional_value_at_risk(rng: Generator, size: int) -> cp.Problem:
    returns = _returns(rng, size, few(size))
    weights, threshold = cp.Variable(few(size)), cp.Variable()
    tail = cp.sum(cp.pos(-returns @ weights - threshold)) / (0.05 * size)
    return minimise(threshold + tail, cp.sum(weights) == 1, weights >= 0)


def arbitrage(rng: Generator, size: int) -> cp.Problem:
    """Unbounded: a call is quoted a cent above the mean of its neighbours."""
    outcomes, strikes = np.linspace(50, 150, size), np.linspace(70, 130, few(size))
    payoffs = np.c_[np.ones(size), outcomes, np.maximum(outcomes[:, None] - strikes, 0)]
    prices = 0.98 * rng.dirichlet(np.full(size, 5)) @ payoffs
    prices[3] = (prices[2] + prices[4]) / 2 + 0.01
    position = cp.Variable(len(prices))
    return minimise(prices @ position, payoffs @ position >= 0)


def index_tracking(rng: Generator, size: int) -> cp.Problem:
    assets = few(size) + 2
    returns = _returns(rng, size, 2 * assets)
    index = returns @ rng.dirichlet(np.ones(2 * assets))
    weights = cp.Variable(assets)
    misfit = cp.sum_squares(returns[:, :assets] @ weights - index)
    return minimise(misfit, cp.sum(weights) == 1, weights >= 0, weights <= 2 / assets)


def highest_return_on_the_frontier(rng: Generator, size: int) -> cp.Problem:
    """The feasible set is one point: everything in the best asset."""
    mean, own = rng.normal(0.06, 0.03, size), rng.uniform(0.1, 0.4, size)
    weights = cp.Variable(size)
    risk = cp.square(rng.uniform(0.1, 0.2, size) @ weights) + own**2 @ cp.square(weights)
    return minimise(risk, mean @ weights >= mean.max(), cp.sum(weights) == 1, weights >= 0)


def optimal_execution(rng: Generator, size: int) -> cp.Problem:
    """Sell a million shares, in at most a tenth of each period's volume."""
    volume = 2e7 / size * (0.7 + np.linspace(-1, 1, size) ** 2) * rng.uniform(0.8, 1.2, size)
    held = cp.Variable(size + 1)
    sold = -cp.diff(held)
    cost = (0.5 / volume) @ cp.square(sold) + 1e-6 / size * cp.sum_squares(held)
    return minimise(cost, held[0] == 1e6, held[-1] == 0, sold >= 0, sold <= 0.1 * volume)


def cash_flow_matching(rng: Generator, size: int) -> cp.Problem:
    periods = size // 10 + 4
    maturities, t = rng.integers(0, periods, size), np.arange(periods)[:, None]
    flows = rng.integers(4, 25, size) / 8 * (t <= maturities) + 100 * (t == maturities)
    prices = np.round(1.02 ** -(t[:, 0] + 1.0) @ flows + rng.uniform(0, 0.5, size), 2)
    bonds, cash = cp.Variable(size), cp.Variable(periods + 1)
    owed = np.round(rng.uniform(1e6, 9e6, periods), -3)
    return minimise(
        prices @ bonds + cash[0], flows @ bonds - cp.diff(cash) == owed, bonds >= 0, cash >= 0
    )


def call_prices_free_of_arbitrage(rng: Generator, size: int) -> cp.Problem:
    strikes = np.linspace(3000, 6000, size)
    quotes = 150 * np.logaddexp(0, (4500 - strikes) / 150) + 0.5 * rng.standard_normal(size)
    prices = cp.Variable(size)
    slopes = cp.diff(prices) / (strikes[1] - strikes[0])
    return minimise(
        cp.sum_squares(prices - np.maximum(np.round(quotes * 20) / 20, 0.05)),
        cp.diff(slopes) >= 0,
        slopes[0] >= -1,
        slopes[-1] <= 0,
        prices >= 0,
    )


def forward_curve(rng: Generator, size: int) -> cp.Problem:
    """The smoothest forward rates that reprice a few zero-coupon bonds."""
    ends = np.linspace(0, size, few(size) + 1).round()[1:, None]
    means = (np.arange(size) < ends) / ends
    rates = cp.Variable(size)
    yields = means @ (0.03 + walk(rng, size, 0.01 / size**0.5)).clip(0.001)
    return minimise(cp.sum_squares(cp.diff(rates, 2)), means @ rates == yields, rates >= 0)
