"""Contact, structures and robots."""

from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .data import few, grid, incidence, maximise, minimise


def _truss(bays: int) -> tuple[sp.csr_array, np.ndarray]:
    """A cross-braced cantilever: the forces of its bars on its free joints, and their lengths."""
    joints = np.c_[np.arange(bays + 1).repeat(2), np.tile([0, 1], bays + 1)]
    ends = np.array([[0, 2], [1, 3], [2, 3], [0, 3], [1, 2]]) + 2 * np.arange(bays)[:, None, None]
    bars = incidence(*ends.reshape(-1, 2).T, len(joints))
    spans = bars.T @ joints
    lengths = np.hypot(*spans.T)
    return sp.vstack([bars[2:] * (span / lengths) for span in spans.T], "csr"), lengths


def membrane_over_an_obstacle(rng: Generator, size: int) -> cp.Problem:
    side = isqrt(size) + 2
    x, y = (axis.ravel() for axis in np.meshgrid(*2 * [np.linspace(-1, 1, side)]))
    rim = np.maximum(abs(x), abs(y)) == 1
    dome = 0.3 - (x - rng.uniform(-0.2, 0.2)) ** 2 - y**2
    height = cp.Variable(side**2)
    return minimise(cp.sum_squares(grid(side).T @ height), height[rim] == 0, height >= dome)


def beam_above_a_floor(rng: Generator, size: int) -> cp.Problem:
    """A clamped steel beam that sags onto the floor, in SI units."""
    dx, stiffness, load = 10 / size, 2.1e11 * 8e-6, rng.uniform(2e3, 5e3)
    deflection = cp.Variable(size + 2)
    bending = stiffness / 2 * dx * cp.sum_squares(cp.diff(deflection, 2) / dx**2)
    energy = bending + load * dx * cp.sum(deflection)
    return minimise(energy, deflection[:2] == 0, deflection >= -0.02)


def lightest_truss(rng: Generator, size: int) -> cp.Problem:
    balance, lengths = _truss(size // 5)
    loads = np.r_[np.zeros(balance.shape[0] // 2), -rng.uniform(0, 1e4, balance.shape[0] // 2)]
    force, area = cp.Variable(len(lengths)), cp.Variable(len(lengths))
    return minimise(7850 * lengths @ area, balance @ force == loads, cp.abs(force) <= 2.5e8 * area)


def stack_of_boxes(rng: Generator, size: int) -> cp.Problem:
    """One time step of a resting stack, with masses from grams to tonnes."""
    masses = 10 ** rng.uniform(-3, 3, size)
    speed = cp.Variable(size)
    return minimise(masses @ cp.square(speed + 9.81 / 60) / 2, speed[0] >= 0, cp.diff(speed) >= 0)


def collapse_load(rng: Generator, size: int) -> cp.Problem:
    balance, lengths = _truss(size // 5)
    loads = np.r_[np.zeros(balance.shape[0] - 1), -1e3]
    strength = 1e5 * rng.integers(1, 5, len(lengths))
    force, factor = cp.Variable(len(lengths)), cp.Variable()
    return maximise(
        factor, balance @ force == factor * loads, force <= strength, force >= -0.5 * strength
    )


def contact_forces(rng: Generator, size: int) -> cp.Problem:
    """Feet in friction pyramids, of which some lift off."""
    n = size // 3 + 1
    x, y = rng.uniform(-0.4, 0.4, (2, n))
    fx, fy, fz = cp.Variable(n), cp.Variable(n), cp.Variable(n)
    wrench = cp.hstack([cp.sum(fx), cp.sum(fy), cp.sum(fz), y @ fz, -x @ fz, x @ fy - y @ fx])
    effort = cp.sum_squares(fx) + cp.sum_squares(fy) + cp.sum_squares(fz)
    return minimise(
        cp.sum_squares(wrench - np.array([200, 0, 490, 120, -40, 10])) + 1e-4 * effort,
        *(cp.abs(fx) <= 0.5 * fz, cp.abs(fy) <= 0.5 * fz, fz >= 0),
    )


def arm_nearly_stretched(rng: Generator, size: int) -> cp.Problem:
    """Differential inverse kinematics beside a singularity."""
    n = 2 * few(size)
    angles = np.cumsum(1e-3 * rng.standard_normal(n))
    reach = np.array([-np.sin(angles), np.cos(angles)]) / n
    jacobian = np.cumsum(reach[:, ::-1], axis=1)[:, ::-1]
    speed = cp.Variable(n)
    miss = cp.sum_squares(jacobian @ speed - np.array([0.1, 0.3]))
    return minimise(miss + 1e-6 * cp.sum_squares(speed), speed <= 2, speed >= -2)


def elastic_plastic_torsion(rng: Generator, size: int) -> cp.Problem:
    side = isqrt(size) + 2
    dx, inner = 1 / (side - 1), np.pad(np.ones((side - 2, side - 2), bool), 1).ravel()
    stress = cp.Variable(side**2)
    slope = grid(side).T @ stress / dx
    energy = dx**2 * (cp.sum_squares(slope) / 2 - rng.uniform(5, 10) * cp.sum(stress))
    return minimise(energy, stress[~inner] == 0, slope <= 1, slope >= -1)


def body_without_support(rng: Generator, size: int) -> cp.Problem:
    """Unbounded: the loads lift a chain of springs off its floor."""
    loads = 100 * rng.standard_normal(size)
    lift = cp.Variable(size)
    strain = rng.uniform(1e4, 1e6, size - 1) @ cp.square(cp.diff(lift)) / 2
    return minimise(strain - (loads - loads.mean() + 1) @ lift, lift >= 0)


def flatness_of_a_plate(rng: Generator, size: int) -> cp.Problem:
    """The thinnest slab that holds the probed points, in millimetres."""
    places = rng.uniform(200, 800, (size, 2))
    heights = np.round(350 + places @ [1e-3, -2e-3] + 0.004 * rng.standard_normal(size), 3)
    tilt, top, bottom = cp.Variable(2), cp.Variable(), cp.Variable()
    return minimise(top - bottom, heights - places @ tilt <= top, heights - places @ tilt >= bottom)
