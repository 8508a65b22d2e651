import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests' programs are tiny, so their time goes into compiling.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("VRJAX_DATA"):
        pytest.skip("VRJAX_DATA is not set")
    return Path(os.environ["VRJAX_DATA"])
