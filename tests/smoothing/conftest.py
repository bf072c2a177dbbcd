import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These programs run once, so optimising them costs far more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
