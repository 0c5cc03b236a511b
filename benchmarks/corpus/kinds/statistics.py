"""Regression, classification and tables."""

from math import isqrt

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from .data import features, few, minimise, response


def nonnegative_least_squares(rng: Generator, size: int) -> cp.Problem:
    X = features(rng, 3 * size, few(size) // 2 + 2)
    beta = cp.Variable(X.shape[1])
    return minimise(cp.sum_squares(X @ beta - response(rng, X)), beta >= 0)


def lasso(rng: Generator, size: int) -> cp.Problem:
    X = features(rng, size, few(size))
    beta, intercept = cp.Variable(few(size)), cp.Variable()
    misfit = cp.sum_squares(X @ beta + intercept - response(rng, X)) / (2 * size)
    return minimise(misfit + 0.1 * cp.norm1(beta))


def support_vector_machine(rng: Generator, size: int) -> cp.Problem:
    X = features(rng, size, few(size))
    score = response(rng, X)
    labels = np.where(score > np.median(score), 1.0, -1.0)
    w, c = cp.Variable(few(size)), cp.Variable()
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + c)))
    return minimise(cp.sum_squares(w) / 2 + 10 * hinge)


def least_squares_of_rank_two(rng: Generator, size: int) -> cp.Problem:
    """An exact fit, by columns that all mix the same two."""
    X = features(rng, size, 2) @ rng.random((2, few(size) + 2))
    beta = cp.Variable(X.shape[1])
    return minimise(cp.sum_squares(X @ beta - X @ rng.random(X.shape[1])))


def huber_regression(rng: Generator, size: int) -> cp.Problem:
    X = features(rng, size, few(size))
    y = response(rng, X) + 30 * (rng.random(size) < 0.1)
    beta, intercept = cp.Variable(few(size)), cp.Variable()
    return minimise(cp.sum(cp.huber(X @ beta + intercept - y, 0.5)))


def quantile_regression(rng: Generator, size: int) -> cp.Problem:
    """The readings are whole numbers, so many tie."""
    X = np.ceil(features(rng, size, few(size)))
    beta, intercept = cp.Variable(few(size)), cp.Variable()
    miss = np.round(response(rng, X + rng.random(X.shape))) - X @ beta - intercept
    return minimise(cp.sum(cp.maximum(0.9 * miss, -0.1 * miss)))


def isotonic_regression(rng: Generator, size: int) -> cp.Problem:
    incomes = np.round(np.linspace(30, 70, size) + 8 * rng.standard_normal(size)) * 1000
    fit = cp.Variable(size)
    return minimise(cp.sum_squares(fit - incomes), cp.diff(fit) >= 0)


def convex_regression(rng: Generator, size: int) -> cp.Problem:
    y = 5 * np.abs(np.linspace(-1, 1.5, size)) + 0.3 * rng.standard_normal(size)
    fit = cp.Variable(size)
    return minimise(cp.sum_squares(fit - y), cp.diff(fit, 2) >= 0)


def table_with_margins_that_disagree(rng: Generator, size: int) -> cp.Problem:
    """Infeasible: the shares of the rows add up to 1, and those of the columns to 1 + 1e-6."""
    side = isqrt(size)
    survey, census = (rng.dirichlet(np.full(side**2, 3)).reshape(side, side) for _ in range(2))
    table = cp.Variable((side, side))
    return minimise(
        cp.sum_squares(table - survey),
        cp.sum(table, axis=1) == census.sum(axis=1),
        cp.sum(table, axis=0) == census.sum(axis=0) * (1 + 1e-6),
        table >= 0,
    )


def survey_calibration(rng: Generator, size: int) -> cp.Problem:
    X = np.c_[np.ones(size), features(rng, size, few(size))]
    design = rng.uniform(200, 3000, size)
    totals = X.T @ (design * rng.uniform(0.72, 1.38, size))
    weights = cp.Variable(size)
    return minimise(
        cp.sum_squares(cp.multiply(design**-0.5, weights - design)),
        X.T @ weights == totals,
        weights >= 0.7 * design,
        weights <= 1.4 * design,
    )
