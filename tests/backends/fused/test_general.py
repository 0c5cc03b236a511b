"""One general kernel serves whichever parts are given, warm or cold, shared or not."""

from itertools import product

import jax
import numpy as np
import pytest

import qpx
from qpx_backends.fused.cpu import kernels

N, M, P = 5, 4, 2
CHOICES = [
    sum(choice, ())
    for choice in product(
        [(), ("G", "h"), ("G", "h_lower"), ("G", "h", "h_lower", "offset")],
        [(), ("A", "b")],
        [(), ("lb",), ("ub",), ("lb", "ub")],
    )
]
FIELDS = ("x", "y", "z", "z_box", "objective")


def parts(names, batch, seed=0, shared=()):
    """Feasible at 0, with a q that pushes against some limits."""
    rng = np.random.default_rng(seed)

    def draw(name, *shape):
        return rng.standard_normal(shape if name in shared else (*batch, *shape))

    root = draw("P", N, N)
    every = {
        "P": root @ root.mT + np.eye(N),
        "q": 5 * draw("q", N),
        "offset": draw("offset"),
        "G": draw("G", M, N),
        "h": abs(draw("h", M)),
        "h_lower": -abs(draw("h", M)),
        "A": draw("A", P, N),
        "b": 0 * draw("b", P),
        "lb": -abs(draw("lb", N)),
        "ub": abs(draw("ub", N)),
    }
    return {name: np.asarray(every[name]) for name in ("P", "q", *names)}


@pytest.fixture
def recipes(monkeypatch):
    """Those of the kernels that calls take."""
    seen, choose = set(), kernels.choose

    def watched(*arguments, **options):
        choice = choose(*arguments, **options)
        seen.add(choice.recipe)
        return choice

    monkeypatch.setattr(kernels, "choose", watched)
    monkeypatch.setattr(qpx.solving, "_shortcuts", qpx.engine.shortcuts.Shortcuts())
    return seen


def assert_agree(found, expected):
    assert found.status.tolist() == expected.status.tolist()
    for name in FIELDS:
        assert getattr(found, name).shape == getattr(expected, name).shape
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (6,)])
@pytest.mark.parametrize(
    "options", [{}, {"method": "interior-point"}, {"sparse": True}], ids=["auto", "ip", "sparse"]
)
def test_one_kernel_solves_every_choice_of_parts(batch, options, recipes):
    for k, names in enumerate(CHOICES):
        given = parts(names, batch, k)
        expected = qpx.solve(**given, fuse=False)
        assert expected.solved.all()
        cold, warm = (qpx.solve(**given, **options, warm_start=w) for w in (None, expected))
        for found in (cold, warm, qpx.solve(**given, **options, warm_start=expected.x)):
            assert_agree(found, expected)
        assert (warm.iterations == 0).all()
    assert len(recipes) == 1


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (6,)])
@pytest.mark.parametrize("sparse", [False, True])
def test_one_kernel_differentiates_every_choice_of_parts(batch, sparse, recipes):
    for k, names in enumerate(CHOICES):
        problem = qpx.Problem(**parts(names, batch, k))
        solution, weights = qpx.solve(problem, fuse=False), {"x": np.arange(N)}
        expected = qpx.vjp(problem, solution, weights, fuse=False)
        for name, found in qpx.vjp(problem, solution, weights, sparse=sparse).items():
            np.testing.assert_allclose(found, expected[name], atol=1e-7)
    assert len(recipes) == 1


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "names", [(), ("G", "h"), ("A", "b"), ("lb", "ub"), ("A", "b", "lb", "ub")]
)
def test_failures_get_the_status_of_the_array_path(names, sparse):
    given = parts(names, (6,))
    given["P"][0] = 0  # unbounded, unless it has bounds
    given["P"][1] *= -1
    given["q"][2, 0] = np.nan
    if "G" in names:
        given["G"][3, 0], given["h"][3, :2] = -given["G"][3, 1], -1
    if "A" in names:
        given["A"][3, 0], given["b"][3, 0] = given["A"][3, 1], 1
        given["b"][4] = 100  # beyond any bounds
    found, expected = (qpx.solve(**given, sparse=sparse, fuse=fuse) for fuse in (None, False))
    assert found.status.tolist() == expected.status.tolist()
    assert len(set(found.status.tolist())) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_sharing_takes_the_same_kernel_and_changes_no_bit(sparse, recipes):
    names = "G", "h", "A", "b", "lb"
    for shared in [
        "P",
        "G",
        "A",
        "PG",
        "GA",
        "PGA",
        "h",
        ("b", "lb"),
        ("P", "G", "A", "h", "b", "lb"),
    ]:
        given = parts(names, (3, 7), shared=shared)
        full = parts(names, (3, 7))
        apart = {k: np.broadcast_to(part, full[k].shape).copy() for k, part in given.items()}
        halfway = {**given, "G": apart["G"][:1]} if "G" in shared else given
        first, *others = (qpx.solve(**each, sparse=sparse) for each in (given, apart, halfway))
        assert_agree(first, qpx.solve(**given, fuse=False))
        assert first.solved.all() and all((first.x == other.x).all() for other in others)
    assert len(recipes) == 1


def test_the_array_path_analyses_no_pattern_for_a_kernel(monkeypatch):
    monkeypatch.setattr("qpx_backends.sparse.supernodes.table_of", None)
    given = parts(("G", "h"), (3,))
    given["G"][:, 1, 2] = 0  # a pattern that no other test has left in the cache
    assert qpx.solve(**given, sparse=True, fuse=False).solved.all()


@pytest.mark.slow
def test_an_error_of_a_method_while_it_is_recorded_is_named():
    class Faulty(qpx.methods.InteriorPoint):
        def step(self, model, state):
            return state.misspelt

    with pytest.raises(ValueError, match=r"fuse=True.*AttributeError.*misspelt"):
        qpx.solve(**parts(("lb",), ()), method=Faulty(), sparse=True, fuse=True)


def test_an_empty_or_short_part_does_not_pass_for_an_absent_one():
    given = parts(("G", "h", "lb"), ())
    assert qpx.solve(**given).solved  # this leaves a shortcut, which takes any sizes
    for name, length in product(("h", "lb"), (0, 2)):
        with pytest.raises(ValueError, match=name):
            qpx.solve(**given | {name: given[name][:length]})
    without = qpx.solve(**given | {"G": given["G"][:0], "h": given["h"][:0]})
    assert_agree(without, qpx.solve(given["P"], given["q"], lb=given["lb"], fuse=False))


@pytest.mark.parametrize(("members", "is_general"), [(468, True), (469, False)])
def test_under_jit_only_a_large_call_gets_fixed_sizes(members, is_general, monkeypatch):
    chosen = []
    monkeypatch.setattr(kernels, "_ready", lambda choice, *_: chosen.append(choice) or 1 / 0)
    with pytest.raises(ZeroDivisionError):  # 35 entries a member, against 2**14 in all
        jax.jit(qpx.solve).lower(**parts(("lb",), (members,)))
    assert chosen[0].recipe.is_general == is_general
