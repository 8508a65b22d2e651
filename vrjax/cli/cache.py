"""Keeps what the commands compile in the user's cache folder, so that a second run starts sooner."""

import os
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 2**28


def turn_on() -> None:
    """Unless JAX has been given a folder already, or told to keep none. One that cannot be written is done without."""
    if jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = _folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mends(warning: object) -> bool:
    """Empties the folder if JAX has warned of damage to it. JAX never replaces an entry, nor says which it was."""
    is_own = jax.config.values["jax_compilation_cache_dir"] == str(_folder())
    if not (is_own and "persistent compilation cache entry" in str(warning)):
        return False
    try:
        for entry in [*_folder().glob("*-cache"), *_folder().glob("*-atime")]:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def _folder() -> Path:
    return platformdirs.user_cache_path("vrjax") / "compiled"
