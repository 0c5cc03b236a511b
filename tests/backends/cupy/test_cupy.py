"""The array path on the real CuPy."""

from importlib.util import find_spec

import numpy as np
import pytest

import qpx
from benchmarks.gpu import chain
from qpx_backends import registry
from qpx_backends.tree import leaves, tree_map
from tests import processes
from tests.paths import has_gpu, to_numpy
from tests.problems import member, planted

PROBLEM, EXPECTED = planted(0, (5,))
BOX = qpx.Problem(PROBLEM.P, PROBLEM.q, lb=PROBLEM.lb, ub=PROBLEM.ub)


def on_second_device(cupy, record):
    with cupy.cuda.Device(1):
        return tree_map(cupy.asarray, record)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "accuracy"),
    [
        ("auto", {}, 1e-7),
        ("active-set", {}, 1e-7),
        ("interior-point", {}, 1e-6),
        ("barrier", {}, 1e-6),
        ("fixed-point", {}, 1e-5),
        ("ellipsoid", {"max_iter": 20}, 1e-7),
        ("potential-reduction", {"max_iter": 20, "starts": 2}, 1e-7),
    ],
)
def test_each_method_on_a_device_that_is_not_the_current_one(
    cupy, watch, method, options, accuracy
):
    problem = BOX if "starts" in options else PROBLEM
    given = on_second_device(cupy, problem)
    with watch() as log:
        solution = qpx.solve(given, method=method, fuse=False, **options)
    assert {launch.device for launch in log.launches} == {1}
    assert {array.device.id for array in leaves(solution)} == {1}
    assert cupy.cuda.Device().id == 0
    expected = qpx.solve(problem, method=method, fuse=False, **options)
    np.testing.assert_array_equal(solution.status.get(), expected.status)
    np.testing.assert_allclose(
        solution.x.get(), expected.x if options else EXPECTED["x"], atol=accuracy
    )


@pytest.mark.slow
def test_what_is_built_on_a_solution_keeps_to_its_device(cupy, watch):
    def everything(problem):
        solution = qpx.solve(problem, fuse=False)
        solver = qpx.Solver(problem, fuse=False)
        return (
            qpx.vjp(problem, solution, {"x": 1.0}, fuse=False)["G"],
            qpx.jvp(problem, solution, {"q": 1.0}, fuse=False)["x"],
            qpx.error_bound(problem, solution, fuse=False),
            qpx.bounds.dual_bounds(problem.P, problem.q, problem.A, problem.b, np.ones(5)).lambda_m,
            solver.solve(q=PROBLEM.q + 1).x,
            qpx.solve(problem, soft=5.0, warm_start=solution, fuse=False).x,
        )

    for found, expected in zip(
        everything(on_second_device(cupy, PROBLEM)), everything(PROBLEM), strict=True
    ):
        assert found.device.id == 1
        np.testing.assert_allclose(found.get(), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
def test_sparse_matrices_keep_to_their_device_and_send_their_pattern_once(cupy, watch, sparse):
    problem = chain(24, 5)
    G = problem.G  # stated again, backwards and with each entry in two halves
    rows, columns, values = (np.repeat(each[::-1], 2) for each in (G.rows, G.columns, G.values))
    problem = problem.replace(G=qpx.Sparse(values / 2, rows, columns, G.shape))

    def both(problem, **options):
        solution = qpx.solve(problem, fuse=False, **options)
        gradients = qpx.vjp(problem, solution, {"x": 1.0}, fuse=False, **options)
        return solution.x, gradients["G"].values, problem.G.to_dense()

    given = on_second_device(cupy, problem)
    results = both(given, sparse=sparse)
    for found, expected in zip(results, both(problem, sparse=False), strict=True):
        assert found.device.id == 1
        np.testing.assert_allclose(found.get(), expected, atol=1e-6)
    with watch() as log:
        qpx.solve(given, sparse=sparse, fuse=False)
    assert log.copies_to_device == 0


@pytest.mark.slow
def test_work_goes_to_the_current_stream(cupy, watch):
    with cupy.cuda.Stream() as stream, watch() as log:
        qpx.solve(PROBLEM, backend="cupy", method="active-set", fuse=False)
    assert {launch.stream for launch in log.launches} == {stream.ptr}
    assert {"gemm", "potrf", "trsm"} <= {launch.name for launch in log.launches}


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_silent_failure_of_the_factorisation_is_seen(cupy, shared):
    problem = member(PROBLEM, 0).replace(q=PROBLEM.q) if shared else PROBLEM
    solution = qpx.solve(problem, backend="cupy", method="active-set", fuse=False)
    np.testing.assert_allclose(solution.x.get(), qpx.solve(problem).x, atol=1e-7)
    concave = to_numpy(qpx.solve(problem.replace(P=-problem.P), backend="cupy", fuse=False))
    assert (concave.status == qpx.Status.NONCONVEX).all()


@pytest.mark.slow
def test_the_host_waits_once_in_four_active_set_iterations(cupy, watch):
    problem = tree_map(cupy.asarray, planted(0, (4,), 16, 32)[0])

    def waits(max_iter):
        with watch() as log:
            solution = qpx.solve(problem, method="active-set", max_iter=max_iter, fuse=False)
        assert solution.iterations.get().max() == max_iter
        return log.waits

    assert waits(7) - waits(3) == 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_matrix_with_no_factor_is_flagged_and_gets_the_identity(cupy, dtype):
    good = np.array([[4, 2], [2, 5]])
    matrices = np.array([-good, good, [[1, 2], [2, 1]], good * np.nan, good * np.inf], dtype)
    lower, exists = registry.get("cupy").cholesky(cupy.asarray(matrices))
    assert exists.tolist() == [False, True, False, False, False]
    expected = [np.eye(2), [[2, 0], [1, 2]], *[np.eye(2)] * 3]
    np.testing.assert_array_equal(lower.get(), np.array(expected, dtype), strict=True)


def test_sign_and_clip_do_not_wait(cupy, watch):
    xp, values = registry.get("cupy").xp, np.array([-2.0, 0.0, 3.0, np.nan])
    array = cupy.asarray(values)
    with watch() as log:
        signs, clipped = xp.sign(array), xp.clip(array, -1.0, 1.0)
    assert log.waits == log.copies_to_host == 0
    np.testing.assert_array_equal(signs.get(), np.sign(values))
    np.testing.assert_array_equal(clipped.get(), np.clip(values, -1, 1))
    with watch() as log:
        bool(signs[0])
    assert log.waits == log.copies_to_host == 1


def test_statuses_compare_with_an_array(cupy):
    status = cupy.asarray(np.array([0, 2, 5], np.int32))
    assert (status == qpx.Status.SOLVED).tolist() == [True, False, False]
    assert (qpx.Status.PRIMAL_INFEASIBLE != status).tolist() == [True, False, True]  # noqa: SIM300
    assert (status <= qpx.Status.DUAL_INFEASIBLE).tolist() == [True, True, False]
    assert qpx.Status(status[2]) is qpx.Status.MAX_ITERATIONS


def test_free_memory_counts_the_pool_and_its_limit(cupy, watch):
    backend, like = registry.get("cupy"), on_second_device(cupy, np.ones(1))
    before = backend.free_bytes(like)
    with like.device:
        held = cupy.empty(2**20, np.uint8)
    assert backend.free_bytes(like) == before - 2**20
    del held
    assert backend.free_bytes(like) == before
    with like.device:
        cupy.get_default_memory_pool().set_limit(2**24)
        limited = backend.free_bytes(like)
        cupy.get_default_memory_pool().set_limit(0)
    assert 2**23 < limited < 2**24


@pytest.mark.slow
def test_products_keep_their_digits_when_tf32_is_on(watch):
    script = """
        import numpy as np
        from qpx_backends import registry
        from tests import cuda_stand_in

        with cuda_stand_in.plugged_in():
            backend = registry.get("cupy")
            a = backend.xp.asarray(np.full((3, 3), 1 + 2**-15, np.float32))
            for product in (a @ a, backend.matmul(a, a), backend.xp.vecdot(a, a)):
                print(product.get().max() > 3)
    """
    assert processes.run(script, CUPY_TF32=1).split() == ["False", "True", "True"]


@pytest.mark.skipif(not find_spec("cupy") or has_gpu(), reason="needs CuPy and no GPU")
@pytest.mark.parametrize("device", [None, "cuda:0"])
def test_asking_for_a_gpu_that_is_not_there(device):
    with pytest.raises(ValueError, match=r"needs a CUDA GPU.*backend='numpy'"):
        qpx.solve(PROBLEM, backend="cupy", device=device)


def test_asking_for_a_third_of_two_devices(watch):
    with pytest.raises(ValueError, match=r"'cuda:2' is not there.*'cuda:0' to 'cuda:1'"):
        qpx.solve(PROBLEM, backend="cupy", device="cuda:2")


def test_its_devices_have_kernels(cupy):
    assert registry.get("cupy").kernel_target(cupy.cuda.Device()) == "cuda"
