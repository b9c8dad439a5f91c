import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from thalweg import _backend

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(params=_backend.usable_isas())
def isa(request, monkeypatch):
    """Runs a test on each compiled module."""
    monkeypatch.setattr(_backend, "core", _backend.load(request.param))
    return request.param


@pytest.fixture(scope="session")
def data():
    """The folder of public test data."""
    folder = os.environ.get("THALWEG_DATA")
    if not folder:
        pytest.skip("THALWEG_DATA is not set")
    return Path(folder)
