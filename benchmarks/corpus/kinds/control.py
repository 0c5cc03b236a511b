"""Trajectories, predictive control and estimation."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.linalg import expm

from .data import few, minimise, walk


def _car(steps: int, dt: float) -> tuple[cp.Variable, cp.Variable, cp.Variable, list]:
    """Positions, speeds and accelerations, and the laws that tie them."""
    s, v, a = cp.Variable(steps + 1), cp.Variable(steps + 1), cp.Variable(steps + 1)
    laws = [
        cp.diff(v) == dt / 2 * (a[:-1] + a[1:]),
        cp.diff(s) == dt * v[:-1] + dt**2 * (a[:-1] / 3 + a[1:] / 6),
    ]
    return s, v, a, [*laws, v >= 0, v <= 30, a >= -6, a <= 2]


def least_jerk(rng: Generator, size: int) -> cp.Problem:
    """From rest to rest in two seconds, in positions alone."""
    dt, goal = 2 / size, rng.uniform(0.5, 2)
    x = cp.Variable(size + 5)
    return minimise(
        dt * cp.sum_squares(cp.diff(x, 3) / dt**3),
        *(x[:3] == 0, x[-3:] == goal, cp.diff(x) / dt <= 0.8 * goal),
    )


def least_jerk_with_states(rng: Generator, size: int) -> cp.Problem:
    dt, goal = 5 / size, rng.uniform(5, 20)
    (s, v, a), jerk = (cp.Variable(size + 1) for _ in range(3)), cp.Variable(size)
    return minimise(
        dt * cp.sum_squares(jerk),
        cp.diff(a) == dt * jerk,
        cp.diff(v) == dt * a[:-1] + dt**2 / 2 * jerk,
        cp.diff(s) == dt * v[:-1] + dt**2 / 2 * a[:-1] + dt**3 / 6 * jerk,
        *(s[0] == 0, v[0] == 0, a[0] == 0, s[-1] == goal, v[-1] == 0, a[-1] == 0),
        v <= 0.32 * goal,
    )


def car_at_its_stop_line(rng: Generator, size: int) -> cp.Problem:
    """The feasible set is one point: to stay."""
    s, v, a, laws = _car(size // 2, 0.1)
    cost = 10 * cp.sum_squares(v - rng.uniform(8, 14)) + cp.sum_squares(a)
    jerk = cp.sum_squares(cp.diff(a) / 0.1)
    return minimise(cost + 10 * jerk, *laws, s[0] == 0, v[0] == 0, a[0] == 0, s >= 0, s <= 0)


def oscillating_masses(rng: Generator, size: int) -> cp.Problem:
    steps, springs = size // 4 + 3, np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
    rates = np.zeros((8, 8))
    rates[:3, 3:6], rates[3:6, :3], rates[3:6, 6:] = np.eye(3), springs, [[1, 0], [-1, 1], [0, -1]]
    step = expm(0.5 * rates)[:6]
    x, u = cp.Variable((6, steps + 1)), cp.Variable((2, steps))
    return minimise(
        cp.sum_squares(x) + cp.sum_squares(u),
        x[:, 1:] == step[:, :6] @ x[:, :-1] + step[:, 6:] @ u,
        *(x[:, 0] == rng.uniform(-1, 1, 6), cp.abs(u) <= 0.5, x <= 4, x >= -4),
    )


def inverted_pendulum(rng: Generator, size: int) -> cp.Problem:
    steps = size // 2 + 5
    rates = np.zeros((5, 5))
    rates[:4] = [[0, 1, 0, 0, 0], [0, -0.1, -1, 0, 1], [0, 0, 0, 1, 0], [0, 0.2, 21.6, 0, -2]]
    step = expm(0.02 * rates)[:4]
    x, force = cp.Variable((4, steps + 1)), cp.Variable((1, steps))
    return minimise(
        cp.sum(np.array([10, 1, 100, 1]) @ cp.square(x)) + 0.01 * cp.sum_squares(force),
        x[:, 1:] == step[:, :4] @ x[:, :-1] + step[:, 4:] @ force,
        *(x[:, 0] == [0.5, 0, rng.uniform(0.05, 0.15), 0], force <= 5, force >= -5),
    )


def process_at_rest(rng: Generator, size: int) -> cp.Problem:
    """A tank at its set point, with the valve shut: every limit is met with no force."""
    keep, ambient = np.exp(-1 / rng.uniform(20, 60)), 293.15
    temperature, valve = cp.Variable(size + 1), cp.Variable(size)
    return minimise(
        cp.sum_squares(temperature - ambient) + 0.1 * cp.sum_squares(cp.diff(valve)),
        temperature[1:] - ambient == keep * (temperature[:-1] - ambient) + 2 * valve,
        *(temperature[0] == ambient, valve >= 0, valve <= 1),
    )


def least_fuel_docking(rng: Generator, size: int) -> cp.Problem:
    """The Clohessy-Wiltshire equations, in metres and seconds."""
    steps, n = size // 3 + 5, 0.0011
    rates = np.zeros((6, 6))
    rates[:2, 2:4], rates[2:4, 4:] = np.eye(2), np.eye(2)
    rates[2, 0], rates[2, 3], rates[3, 2] = 3 * n**2, 2 * n, -2 * n
    step = expm(3000 / steps * rates)[:4]
    x, thrust = cp.Variable((4, steps + 1)), cp.Variable((2, steps))
    return minimise(
        3000 / steps * cp.sum(cp.abs(thrust)),
        x[:, 1:] == step[:, :4] @ x[:, :-1] + step[:, 4:] @ thrust,
        x[:, 0] == [rng.uniform(-500, 500), rng.uniform(2000, 5000), 0, 0],
        *(x[:, -1] == 0, thrust <= 0.01, thrust >= -0.01),
    )


def braking_too_late(rng: Generator, size: int) -> cp.Problem:
    """Infeasible: 50 km along the road, the obstacle is a metre too near."""
    s, v, a, laws = _car(size // 2 + 10, 6 / (size // 2 + 10))
    speed = rng.uniform(20, 28)
    start = [s[0] == 5e4, v[0] == speed]
    return minimise(cp.sum_squares(a), *laws, *start, s <= 5e4 + speed**2 / 12 - 1)


def track_from_map_coordinates(rng: Generator, size: int) -> cp.Problem:
    """Smoothing of northings of five million metres, with outliers."""
    fixes = 5.4e6 + np.cumsum(12 + walk(rng, size, 0.2)) + 3 * rng.standard_t(2, size)
    position, speed = cp.Variable(size), cp.Variable(size)
    misfit = cp.sum(cp.huber((position - fixes) / 3, 1.5))
    return minimise(misfit + cp.sum_squares(cp.diff(speed) / 0.2), cp.diff(position) == speed[:-1])


def thrust_allocation(rng: Generator, size: int) -> cp.Problem:
    """A ship's thrusters, asked for more than they can give."""
    n = 2 * few(size)
    angles, arms = rng.uniform(0, 2 * np.pi, n), rng.uniform(-60, 60, n)
    effect = np.array([np.cos(angles), np.sin(angles), arms * np.sin(angles)])
    thrust, miss = cp.Variable(n), cp.Variable(3)
    return minimise(
        cp.sum_squares(thrust) + 1e4 * cp.sum_squares(miss),
        effect @ thrust + miss == n * np.array([150, 80, 2000]),
        *(thrust >= -150, thrust <= 300),
    )
