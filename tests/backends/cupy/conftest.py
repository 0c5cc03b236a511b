import pytest

from qpx_backends.fused.cuda import choice, self_check
from tests import cuda_stand_in
from tests.paths import has_gpu


@pytest.fixture
def cupy(request, monkeypatch):
    """CuPy with a device: a real one if there is one, or else the stand-in's two.

    The self-check needs a kernel of its own, so it runs only in tests that ask for it.
    """
    monkeypatch.setattr(choice, "_failed", set())
    monkeypatch.setattr(self_check, "_faults", {})
    if "with_self_check" not in request.fixturenames:
        monkeypatch.setattr(self_check, "require_passed", lambda *_, capturing: None)
    if has_gpu():
        yield pytest.importorskip("cupy")
        return
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    with cuda_stand_in.plugged_in():
        yield pytest.importorskip("cupy")


@pytest.fixture
def with_self_check(cupy):
    """As in a process that has not used a device yet."""


@pytest.fixture
def watch(cupy):
    """`cuda_stand_in.watch`, for tests that need its counts or its second device."""
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    return cuda_stand_in.watch
