"""Smoothing, denoising and the design of filters."""

from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .data import few, grid, minimise, walk


def _trend_filter(rng: Generator, size: int, level: float, weight: float) -> cp.Problem:
    readings = level + walk(rng, size, 0.01)
    trend = cp.Variable(size)
    return minimise(cp.sum_squares(trend - readings) / 2 + weight * cp.norm1(cp.diff(trend, 2)))


def trend_at_0(rng: Generator, size: int) -> cp.Problem:
    return _trend_filter(rng, size, 0, 1e-4 * size**2)


def trend_at_1e3(rng: Generator, size: int) -> cp.Problem:
    return _trend_filter(rng, size, 1e3, 1e-4 * size**2)


def trend_at_1e5(rng: Generator, size: int) -> cp.Problem:
    return _trend_filter(rng, size, 1e5, 1e-4 * size**2)


def quadratic_trend(rng: Generator, size: int) -> cp.Problem:
    """Trend filtering with third differences."""
    readings = 15 + 5 * np.sin(np.linspace(0, 7, size)) + 0.5 * rng.standard_normal(size)
    trend = cp.Variable(size)
    return minimise(cp.sum_squares(trend - readings) / 2 + size * cp.norm1(cp.diff(trend, 3)))


def declipping(rng: Generator, size: int) -> cp.Problem:
    """The smoothest 16-bit sound that agrees with a clipped recording."""
    t = np.arange(size)
    heard = np.round(3e4 * np.sin(0.3 * t) + 1.5e4 * np.sin(0.11 * t + rng.uniform(0, 1)))
    clipped = np.abs(heard) > 25000
    sound = cp.Variable(size)
    return minimise(
        cp.sum_squares(cp.diff(sound, 2)),
        sound[~clipped] == heard[~clipped],
        cp.multiply(np.sign(heard[clipped]), sound[clipped]) >= 25000,
    )


def whittaker_smoother(rng: Generator, size: int) -> cp.Problem:
    """Third differences, across a long gap in the readings."""
    seen = np.abs(np.linspace(0, 1, size) - 0.5) > 0.1
    readings = 400 + walk(rng, size)
    smooth = cp.Variable(size)
    misfit = cp.sum_squares(smooth[seen] - readings[seen])
    return minimise(misfit + 1600 * cp.sum_squares(cp.diff(smooth, 3)))


def image_denoising(rng: Generator, size: int) -> cp.Problem:
    side = isqrt(size)
    disc = np.hypot(*np.meshgrid(*2 * [np.linspace(-1, 1, side)])) < 0.6
    noisy = np.clip(np.round(20 + 220 * disc.ravel() + 25 * rng.standard_normal(side**2)), 0, 255)
    image = cp.Variable(side**2)
    variation = cp.norm1(grid(side).T @ image)
    return minimise(cp.sum_squares(image - noisy) / 2 + 20 * variation, image >= 0, image <= 255)


def spike_deconvolution(rng: Generator, size: int) -> cp.Problem:
    shifts = np.arange(-4, 5)
    blur = sp.diags_array(np.exp(-(shifts**2) / 4.5), offsets=shifts, shape=(size, size))
    spikes = rng.uniform(100, 5000, size) * (np.arange(size) % 17 == 4)
    source = cp.Variable(size)
    return minimise(cp.sum_squares(blur @ source - rng.poisson(blur @ spikes + 2)), source >= 0)


def equiripple_filter(rng: Generator, size: int) -> cp.Problem:
    edge = rng.uniform(0.8, 1.4)
    angles = np.r_[np.linspace(0, edge, size // 2), np.linspace(edge + 0.5, np.pi, size // 2)]
    taps = cp.Variable(few(size))
    gain = np.cos(np.outer(angles, np.arange(few(size)))) @ taps
    return minimise(cp.norm_inf(gain - (angles <= edge).astype(float)))


def basis_pursuit(rng: Generator, size: int) -> cp.Problem:
    """A few tones, from a few samples."""
    n = size // 4 + 8
    times = rng.choice(n, 2 * few(size), replace=False)
    cosines = np.cos(np.pi * np.outer(times + 0.5, np.arange(n)) / n)
    tones = rng.permutation(np.r_[rng.uniform(1, 10, few(size) // 3), np.zeros(n - few(size) // 3)])
    spectrum = cp.Variable(n)
    return minimise(cp.norm1(spectrum), cosines @ spectrum == cosines @ tones)


def straight_trend_at_1e3(rng: Generator, size: int) -> cp.Problem:
    """So large a weight that the trend is the least-squares line, or nearly."""
    return _trend_filter(rng, size, 1e3, 1e3)
