"""Power plants, grids, stores and buildings."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .data import daily, few, maximise, minimise, ring_with_chords


def _prices(rng: Generator, hours: int) -> np.ndarray:
    return np.round(60 + 30 * daily(hours) + 10 * rng.standard_normal(hours))


def economic_dispatch(rng: Generator, size: int) -> cp.Problem:
    capacity = rng.uniform(50, 600, size)
    power = cp.Variable(size)
    cost = rng.uniform(0.001, 0.02, size) @ cp.square(power) + rng.uniform(10, 60, size) @ power
    demand = 0.7 * capacity.sum()
    return minimise(cost, cp.sum(power) == demand, power >= 0.2 * capacity, power <= capacity)


def unit_commitment(rng: Generator, size: int) -> cp.Problem:
    """Relaxed. A unit that is off has dependent active rows."""
    units, hours = few(size) + 3, min(size // 2, 24)
    capacity = np.outer(rng.uniform(50, 600, units), np.ones(hours))
    power, on, start = (cp.Variable((units, hours)) for _ in range(3))
    ramp, recent = cp.diff(power, axis=1), sum(np.eye(hours, k=k) for k in range(4))
    costs = (
        rng.uniform(0.001, 0.02, units) @ cp.square(power) / 2
        + rng.uniform(10, 60, units) @ power
        + rng.uniform(100, 900, units) @ on
        + rng.uniform(500, 2e4, units) @ start
    )
    return minimise(
        cp.sum(costs),
        cp.sum(power, axis=0) == capacity.sum(axis=0) * (0.6 + 0.25 * daily(hours, 6)),
        power <= cp.multiply(capacity, on),
        power >= cp.multiply(0.4 * capacity, on),
        cp.diff(on, axis=1) <= start[:, 1:],
        start @ recent <= on,
        ramp <= cp.multiply(capacity[:, 1:], 0.3 + 0.4 * start[:, 1:]),
        ramp >= -0.3 * capacity[:, 1:],
        *(power >= 0, on >= 0, on <= 1, start >= 0, start <= 1),
    )


def optimal_power_flow(rng: Generator, size: int) -> cp.Problem:
    """The DC model, with load that may be shed at a high price."""
    lines, load = ring_with_chords(rng, size), rng.uniform(10, 100, size)
    plants = sp.eye_array(size, format="csr")[:, ::5]
    k = plants.shape[1]
    power, angle, shed = cp.Variable(k), cp.Variable(size), cp.Variable(size)
    flow = cp.multiply(100 / 10 ** rng.uniform(-3, -0.5, 2 * size), lines.T @ angle)
    cost = rng.uniform(0.002, 0.05, k) @ cp.square(power) + rng.uniform(10, 50, k) @ power
    return minimise(
        cost + 1e4 * cp.sum(shed),
        plants @ power + shed - load == lines @ flow,
        *(angle[0] == 0, flow <= 150, flow >= -150, power >= 0, power <= 500, shed >= 0),
    )


def battery_trading(rng: Generator, size: int) -> cp.Problem:
    charge, discharge, stored = cp.Variable(size), cp.Variable(size), cp.Variable(size + 1)
    return maximise(
        _prices(rng, size) @ (discharge - charge),
        cp.diff(stored) == 0.95 * charge - discharge / 0.95,
        *(stored[0] == 0, stored >= 0, stored <= 200),
        *(charge >= 0, charge <= 50, discharge >= 0, discharge <= 50),
    )


def hydro_reservoir(rng: Generator, size: int) -> cp.Problem:
    """Volumes in cubic metres and flows in cubic metres a second."""
    volume, turbined, spilled = cp.Variable(size + 1), cp.Variable(size), cp.Variable(size)
    thermal = 900 + 300 * daily(size) - 0.9 * turbined
    return minimise(
        cp.sum(20 * thermal) + 0.03 * cp.sum_squares(thermal),
        cp.diff(volume) == 3600 * (rng.gamma(4, 40, size) - turbined - spilled),
        *(volume[0] == 5e7, volume[-1] >= 5e7, volume >= 4.5e7, volume <= 5.2e7),
        *(turbined >= 0, turbined <= 400, spilled >= 0),
    )


def heating_in_kelvin(rng: Generator, size: int) -> cp.Problem:
    outside = 275 + 5 * daily(size, 15) + rng.standard_normal(size)
    room, watts = cp.Variable(size + 1), cp.Variable(size)
    return minimise(
        1e-6 * _prices(rng, size) @ watts + 0.01 * cp.sum_squares(room - 294),
        2e7 * cp.diff(room) == 3600 * (watts - 250 * (room[:-1] - outside)),
        *(room[0] == 293, room >= 292, room <= 296, watts >= 0, watts <= 9000),
    )


def charging_vehicles(rng: Generator, size: int) -> cp.Problem:
    """Valley filling: the total load is unique, and each car's share is not."""
    cars, hours = size // 12 + 2, 12
    plugged = np.arange(hours) >= rng.integers(0, 6, (cars, 1))
    rate = cp.Variable((cars, hours))
    load = cars * (3 + 2 * daily(hours, 0)) + cp.sum(rate, axis=0)
    needs = rng.integers(5, 40, cars)
    return minimise(
        cp.sum_squares(load), cp.sum(rate, axis=1) == needs, rate >= 0, rate <= 7.4 * plugged
    )


def demand_beyond_the_ramps(rng: Generator, size: int) -> cp.Problem:
    """Infeasible: in one hour the demand rises by half a megawatt more than the plants can."""
    hours, capacity = size // 4 + 3, rng.uniform(5e3, 2e4, 4)
    demand = capacity.sum() * (0.5 + 0.1 * daily(hours))
    demand[hours // 2 :] += 0.1 * capacity.sum() + 0.5 - np.diff(demand)[hours // 2 - 1]
    power = cp.Variable((hours, 4))
    most = np.tile(capacity, (hours, 1))
    return minimise(
        cp.sum(power @ rng.uniform(10, 60, 4)) + 1e-3 * cp.sum_squares(power),
        cp.sum(power, axis=1) == demand,
        *(cp.abs(cp.diff(power, axis=0)) <= 0.1 * most[1:], power >= 0, power <= most),
    )


def capacity_expansion(rng: Generator, size: int) -> cp.Problem:
    hours = size // 2
    sun, wind = np.maximum(daily(hours, 3), 0), rng.beta(1.2, 2.5, hours)
    available = np.c_[sun, wind, np.ones(hours), np.ones(hours)]
    built, power = cp.Variable(4), cp.Variable((hours, 4))
    yearly = np.array([5e4, 1.1e5, 6e4, 3.5e5]) @ built
    return minimise(
        yearly + 8760 / hours * cp.sum(power @ np.array([0, 0, 90, 12])),
        cp.sum(power, axis=1) == 4e4 + 1e4 * daily(hours),
        *(power <= available @ cp.diag(built), power >= 0, built >= 0),
    )


def meter_reconciliation(rng: Generator, size: int) -> cp.Problem:
    """The flows of gas nearest to the readings that balance at every junction."""
    pipes = ring_with_chords(rng, size)
    true = 10 ** rng.uniform(1, 5, 2 * size)
    error = 0.02 * true
    flow = cp.Variable(2 * size)
    misfit = cp.multiply(1 / error, flow - rng.normal(true, error))
    return minimise(cp.sum_squares(misfit), pipes @ flow == pipes @ true, flow >= 0)
