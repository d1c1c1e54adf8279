import jax
import matplotlib
import pytest
from hypothesis import settings

from tests.backend import compiled_names, on_cpu, release_programs_if_many, start_quick_backend

start_quick_backend()
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not on_cpu():
        pytest.skip("is about how a CPU does the work")


@pytest.fixture
def strict():
    """Fail on any implicit change of dtype or rank."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def float64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def compilations():
    with compiled_names() as seen:
        yield seen


@pytest.fixture(autouse=True)
def release_compiled_programs():
    yield
    release_programs_if_many()
