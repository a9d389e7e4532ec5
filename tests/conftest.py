import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

# Many tests state the same model afresh, in several processes; a cache lets them compile it once.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="peakshoot-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    import jax

    jax.clear_caches()
