"""Metabolism, genetics, ecology and medicine."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.optimize import linprog

from .data import features, few, maximise, minimise


def _metabolism(rng: Generator, size: int) -> tuple[cp.Variable, list, np.ndarray]:
    """Fluxes from uptake, the first, to growth, the last; their laws; and the fastest growth."""
    m = size // 2 + 2
    carbons, S = rng.choice([1, 2, 3, 6], m), sp.lil_array((m, 2 * m + m // 4 + 1))
    S[0, 0] = 1
    for reaction in range(1, 2 * m):
        made = reaction % (m - 1) + 1
        used = rng.integers(max(made - 12, 0), made)
        S[used, reaction], S[made, reaction] = -1, carbons[used] / carbons[made]
    S[rng.choice(m, m // 4, replace=False), 2 * m + np.arange(m // 4)] = -1  # secretion
    needed = rng.choice(m, m // 8 + 3, replace=False)
    S[needed, -1] = -np.geomspace(1e-6, 1, len(needed))[:, None]
    S, n = S.tocsr(), S.shape[1]
    lower, upper = np.where(rng.random(n) < 0.3, -1000, 0), np.r_[10, np.full(n - 1, 1000)]
    lower[0] = lower[2 * m :] = 0
    fastest = linprog(-np.eye(n)[-1], A_eq=S, b_eq=np.zeros(m), bounds=np.c_[lower, upper]).x
    flux = cp.Variable(n)
    return flux, [S @ flux == 0, flux >= lower, flux <= upper], fastest


def flux_balance(rng: Generator, size: int) -> cp.Problem:
    flux, laws, _ = _metabolism(rng, size)
    return maximise(flux[-1], *laws)


def flux_variability(rng: Generator, size: int) -> cp.Problem:
    """The least flux of one reaction, with growth within a thousandth of its fastest."""
    flux, laws, fastest = _metabolism(rng, size)
    reaction = rng.choice(np.flatnonzero(fastest[1:-1])) + 1
    return minimise(flux[reaction], *laws, flux[-1] >= 0.999 * fastest[-1])


def metabolic_adjustment(rng: Generator, size: int) -> cp.Problem:
    """The fluxes nearest to the wild type's, once a reaction is knocked out."""
    flux, laws, wild = _metabolism(rng, size)
    reaction = rng.choice(np.flatnonzero(wild[1:-1])) + 1
    return minimise(cp.sum_squares(flux - wild), *laws, flux[reaction] == 0)


def cell_type_shares(rng: Generator, size: int) -> cp.Problem:
    """An exact mixture of expression profiles, from which some types are absent."""
    types = few(size) + 1
    profiles = np.round(rng.lognormal(4, 2, (size, 1)) * rng.lognormal(0, 0.5, (size, types)))
    true = rng.random(types) * (np.arange(types) % 3 > 0)
    shares = cp.Variable(types)
    misfit = cp.sum_squares(profiles @ shares - profiles @ (true / true.sum()))
    return minimise(misfit, cp.sum(shares) == 1, shares >= 0)


def parsimonious_fluxes(rng: Generator, size: int) -> cp.Problem:
    flux, laws, fastest = _metabolism(rng, size)
    return minimise(cp.norm1(flux), *laws, flux[-1] >= 0.9 * fastest[-1])


def radiotherapy(rng: Generator, size: int) -> cp.Problem:
    beams, voxels = 2 * few(size), np.linspace(-1, 1, size)
    profile = np.exp(-(((voxels[:, None] - np.linspace(-0.6, 0.6, beams)) * beams / 2) ** 2))
    dose = sp.csr_array(np.where(profile > 1e-8, profile, 0) * rng.uniform(0.01, 0.02, beams))
    tumour, intensity = np.abs(voxels) < 0.4, cp.Variable(beams)
    harm = cp.sum_squares(cp.pos(dose[~tumour] @ intensity - 20))
    return minimise(10 * cp.sum_squares(dose[tumour] @ intensity - 60) + harm, intensity >= 0)


def diet(rng: Generator, size: int) -> cp.Problem:
    """Nutrients from micrograms to grams."""
    nutrients = few(size) + 2
    content = features(rng, size, nutrients).T * 10 ** rng.uniform(-5, 0, (nutrients, 1))
    content *= rng.random(content.shape) < 0.7
    needs = content @ rng.dirichlet(np.ones(size)) * 10
    servings = cp.Variable(size)
    return minimise(
        np.round(rng.uniform(0.2, 4, size), 2) @ servings,
        *(content @ servings >= needs, content @ servings <= 1.5 * needs, servings >= 0),
    )


def copy_number_segments(rng: Generator, size: int) -> cp.Problem:
    """The fused lasso."""
    ratios = rng.choice([-1, 0, 0, 0.58], 5).repeat(size // 5)
    ratios = np.round(ratios + 0.2 * rng.standard_normal(len(ratios)), 2)
    level = cp.Variable(len(ratios))
    penalty = 0.05 * cp.norm1(level) + 0.5 * cp.norm1(cp.diff(level))
    return minimise(cp.sum_squares(level - ratios) / 2 + penalty)


def sustainable_harvest(rng: Generator, size: int) -> cp.Problem:
    """Three age classes of fish, with discounted catches."""
    years = size // 4 + 3
    leslie = np.array([[0, rng.uniform(30, 40), 90], [0.03, 0, 0], [0, 0.6, 0.5]])
    stock, catch = cp.Variable((3, years + 1)), cp.Variable((3, years))
    start = np.array([5e7, 1e6, 6e5])
    return maximise(
        np.array([0, 1.5, 4]) @ catch @ 0.95 ** np.arange(years),
        stock[:, 1:] == leslie @ (stock[:, :-1] - catch),
        *(stock[:, 0] == start, stock[:, -1] >= start / 2, stock[0] <= 1e8),
        *(catch >= 0, catch <= stock[:, :-1]),
    )


def breeding_contributions(rng: Generator, size: int) -> cp.Problem:
    """Genetic gain against kinship, which comes from a few markers."""
    markers = rng.binomial(2, 0.3, (size, few(size))) - 0.6
    male, share = np.arange(size) % 2 == 0, cp.Variable(size)
    kinship = cp.sum_squares(markers.T @ share) / few(size) + 0.01 * cp.sum_squares(share)
    return maximise(
        rng.normal(100, 12, size) @ share - 200 * kinship,
        *(cp.sum(share[male]) == 0.5, cp.sum(share[~male]) == 0.5, share >= 0),
    )
