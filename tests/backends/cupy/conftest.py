import pytest

from tests import cuda_stand_in
from tests.paths import has_gpu


@pytest.fixture
def cupy():
    """CuPy with a device: a real one if there is one, or else the stand-in's two."""
    if has_gpu():
        yield pytest.importorskip("cupy")
        return
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    with cuda_stand_in.plugged_in():
        yield pytest.importorskip("cupy")


@pytest.fixture
def watch(cupy):
    """`cuda_stand_in.watch`, for tests that need its counts or its second device."""
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    return cuda_stand_in.watch
