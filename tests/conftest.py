import os

import pytest
from helpers import set_seed

import otak

# The workers inherit this: with a thread for each core, they would only slow each other down.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def seed():
    set_seed()


@pytest.fixture(autouse=True, scope="session")
def cache(tmp_path_factory):
    os.environ["OTAK_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


def pytest_collection_modifyitems(items):
    """The quick tests take every method through the loop, and two of them through the rest."""
    for item in items:
        method = getattr(item, "callspec", None) and item.callspec.params.get("method")
        is_main = method in (None, otak.AdaptiveReliability, otak.AKMCS)
        if not is_main and "test_calls_are_counted" not in item.name:
            item.add_marker(pytest.mark.slow)
