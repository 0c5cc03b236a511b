"""Flows, transport, schedules and graphs."""

from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .data import grid, maximise, minimise, ring_with_chords


def transport_between_bell_curves(rng: Generator, size: int) -> cp.Problem:
    """The tails hold masses of 1e-14."""
    t = np.linspace(0, 1, isqrt(size) + 5)
    centres = np.array([[rng.uniform(0.2, 0.4)], [0.8]])
    here, there = (bell / bell.sum() for bell in np.exp(-50 * (t - centres) ** 2))
    plan = cp.Variable((len(t), len(t)))
    return minimise(
        cp.sum(cp.multiply((t[:, None] - t) ** 2, plan)),
        *(cp.sum(plan, axis=1) == here, cp.sum(plan, axis=0) == there, plan >= 0),
    )


def least_cost_flow(rng: Generator, size: int) -> cp.Problem:
    arcs, capacity = ring_with_chords(rng, size), 100 * rng.integers(1, 20, 2 * size)
    flow = cp.Variable(2 * size)
    return minimise(
        rng.integers(1, 10, 2 * size) @ flow,
        *(arcs @ flow == arcs @ rng.integers(0, capacity), flow >= 0, flow <= capacity),
    )


def maximum_flow(rng: Generator, size: int) -> cp.Problem:
    arcs = grid(isqrt(size))
    flow = cp.Variable(arcs.shape[1])
    capacity = 10.0 ** rng.integers(7, 11, flow.size)  # bits a second
    return maximise((arcs @ flow)[-1], arcs[1:-1] @ flow == 0, flow >= 0, flow <= capacity)


def conflict_far_from_the_origin(rng: Generator, size: int) -> cp.Problem:
    """Infeasible: six rows conflict by 0.1, a million from the origin."""
    n = size // 3 + 7
    G = np.eye(n) + rng.standard_normal((n, n)) * (rng.random((n, n)) < 2 / n)
    centre, weights = 1e6 + rng.standard_normal(n), rng.random(5) + 0.1
    h = G @ centre + rng.random(n)
    x = cp.Variable(n)
    return minimise(
        rng.standard_normal(n) @ x,
        sp.csr_array(G) @ x <= h,
        weights @ G[:5] @ x >= weights @ h[:5] + 0.1,
        *(x >= centre - 5, x <= centre + 5),
    )


def traffic_equilibrium(rng: Generator, size: int) -> cp.Problem:
    roads = grid(isqrt(size))
    trips = np.r_[-4000, np.zeros(roads.shape[0] - 2), 4000]
    free, capacity = rng.uniform(1, 10, roads.shape[1]), rng.choice([900, 1800], roads.shape[1])
    flow = cp.Variable(roads.shape[1])
    delay = free @ flow + (0.15 * free / capacity) @ cp.square(flow) / 2
    return minimise(delay, roads @ flow == trips, flow >= 0)


def assignment(rng: Generator, size: int) -> cp.Problem:
    """With whole costs, so that several matchings tie."""
    n = isqrt(size)
    match = cp.Variable((n, n))
    return minimise(
        cp.sum(cp.multiply(rng.integers(1, 20, (n, n)), match)),
        *(cp.sum(match, axis=0) == 1, cp.sum(match, axis=1) == 1, match >= 0),
    )


def arrivals_in_unix_time(rng: Generator, size: int) -> cp.Problem:
    """Landings at least 90 seconds apart, near the times wished for."""
    wished = 1.7e9 + np.cumsum(np.round(rng.exponential(110, size)))
    time = cp.Variable(size)
    return minimise(cp.sum_squares(time - wished), cp.diff(time) >= 90, time >= wished - 120)


def label_propagation(rng: Generator, size: int) -> cp.Problem:
    edges, known = ring_with_chords(rng, size), np.arange(0, size, 7)
    similarity = np.exp(-rng.exponential(3, 2 * size))
    label = cp.Variable(size)
    return minimise(
        similarity @ cp.square(edges.T @ label),
        *(label[known] == rng.integers(0, 2, len(known)), label >= 0, label <= 1),
    )


def negative_cycle(rng: Generator, size: int) -> cp.Problem:
    """Unbounded: one trip round the ring of exchange rates gains a tenth of a percent."""
    arcs = ring_with_chords(rng, size)
    fees = np.r_[np.full(size, -1e-3 / size), rng.uniform(1e-3, 1e-2, size)]
    flow = cp.Variable(2 * size)
    return minimise((arcs.T @ rng.normal(0, 2, size) + fees) @ flow, arcs @ flow == 0, flow >= 0)


def project_crashing(rng: Generator, size: int) -> cp.Problem:
    """The cheapest way to finish a network of tasks a fifth sooner."""
    side = isqrt(size)
    tasks = grid(side)
    days = rng.integers(5, 15, tasks.shape[1])
    event, saved = cp.Variable(side**2), cp.Variable(len(days))
    return minimise(
        100 * rng.integers(1, 30, len(days)) @ saved,
        tasks.T @ event >= days - saved,
        *(event[0] == 0, event[-1] <= 0.8 * 24 * (side - 1), saved >= 0, saved <= days / 2),
    )
