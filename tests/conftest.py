import jax
import pytest
from hypothesis import settings

from tests import helpers

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def table():
    return helpers.small_table()


@pytest.fixture(scope="session")
def post():
    return helpers.fit_oda("y ~ .", data=helpers.small_table(), tolerance=0.002)
