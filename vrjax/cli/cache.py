"""Keeps what the commands compile in the user's cache folder, so that a second run starts sooner."""

import os

import jax
import platformdirs

_MOST_BYTES = 2**28


def turn_on() -> None:
    """Unless JAX has been given a folder already, or told to keep none. One that cannot be written is done without."""
    if jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("vrjax") / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
