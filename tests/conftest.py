import jax
import matplotlib
import pytest
from hypothesis import settings

from tests.backend import start_quick_backend

start_quick_backend()
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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
    """The names of the programs that XLA compiles while the test runs."""
    seen = []
    listening = True

    def listener(event, duration, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    listening = False


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
