import gc

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(100_000)  # tracing makes many objects that live on in caches, and each collection would visit them all


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Runs a test with JAX's default types, and again with 64-bit types."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Move all but the first case of each test that is marked `first_is_quick` to the slow tier."""
    seen = set()
    for item in items:
        if item.get_closest_marker("first_is_quick"):
            test = item.parent.nodeid, item.originalname
            if test in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(test)
