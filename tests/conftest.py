import os

import jax
import pytest
from hypothesis import settings

import jaxrbdo as rb
from jaxrbdo.numerics.repetition import forget_usage

# Compiling is most of the suite's time. The sampling kernels ask for full optimisation themselves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if event.endswith("backend_compile_duration") else None
)


@pytest.fixture(autouse=True)
def _searches_start_on_numpy():
    """So that no test's searches are compiled because of the tests before it."""
    forget_usage()


@pytest.fixture
def compilations():
    """A function that counts the programs compiled so far."""
    return lambda: len(_compiled)


@pytest.fixture(scope="session")
def side_impact():
    return rb.load("side_impact")


@pytest.fixture(scope="session")
def two_variable():
    return rb.load("two_variable")
