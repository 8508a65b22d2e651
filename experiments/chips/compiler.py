"""Compiles one case for one chip, in a process of its own, since a compiler may hang."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

SPEC = "VRJAX_GPU_SPEC"  # the path of XLA's description of the GPU, a GpuTargetConfigProto as text
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",  # or libtpu may ask a cloud's metadata server
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_LOG_DIR": "disabled",
    "XLA_FLAGS": "",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}


def compile_apart(chip: str, case: str, seconds: float = 90) -> dict[str, Any] | None:
    """The figures, or None if the time ran out."""
    command = [sys.executable, "-m", __spec__.name, chip, case]
    try:
        run = subprocess.run(
            command,
            env=os.environ | _ENVIRONMENT,
            cwd=Path(__file__).parents[2],
            capture_output=True,
            text=True,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        return None
    if run.returncode:
        raise RuntimeError(f"{case} does not compile for the {chip}:\n{run.stderr[-3000:]}")
    return json.loads(run.stdout.splitlines()[-1])


def _compile(chip: str, case: str) -> dict[str, Any]:
    os.environ.update(_ENVIRONMENT)
    import jax
    from jax.experimental.topologies import get_topology_desc

    from experiments.chips import cases, programs
    from vrjax.core import platform

    platform.name = lambda: chip  # as where the chip is the default device
    jax.devices()
    if chip == "tpu":
        topology, options = get_topology_desc(platform="tpu", topology_name="v5e:2x2"), {}
    else:
        topology = get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=Path(os.environ[SPEC]).read_text()
        )
        options = {"xla_gpu_autotune_level": 0}
    place = jax.sharding.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "chip"), jax.P())

    def lower(function: Any, arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.eval_shape(lambda *given: given, *arguments))
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place, weak_type=x.weak_type) for x in leaves]
        donated = tuple(range(len(jax.tree.leaves(arguments[:2])))) if case.startswith("optax") else ()
        return jax.jit(lambda *x: function(*jax.tree.unflatten(structure, x)), donate_argnums=donated).lower(*shapes)

    built, data_bytes = cases.build(case)
    lowered, began = [lower(*program) for program in built], time.perf_counter()
    compiled = [program.compile(options) for program in lowered]
    seconds, text = time.perf_counter() - began, compiled[0].as_text()
    if path := os.environ.get("VRJAX_PROGRAM_TEXT"):
        Path(path).write_text(text)
    scratch = max(program.memory_analysis().temp_size_in_bytes for program in compiled) / data_bytes
    return {"seconds": seconds, "scratch": scratch, **programs.step(text)._asdict()}


if __name__ == "__main__":
    print(json.dumps(_compile(*sys.argv[1:])))
