import jax
import pytest


@pytest.fixture(autouse=True)
def usual_promotion():
    """NumPyro, and the models that people write, rely on JAX's defaults."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
