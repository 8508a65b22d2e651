"""Runs Python in a process of its own, with the tests' modules and JAX settings."""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]


@contextmanager
def child(code, devices=1):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-c", f"import tests.conftest; {code}"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as run:
        try:
            yield run
        finally:
            run.kill()


def wait_for(process, exit_code=0):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == exit_code, output


def in_two_processes(code_of):
    """Runs `code_of(rank)` in each of two joined processes, with two devices each."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def start(rank):
        return child(f"from tests.helpers import children; children.join({port}, {rank}); {code_of(rank)}", devices=2)

    with start(0) as first, start(1) as second:
        wait_for(first)
        wait_for(second)


def join(port, rank):
    """Become one of two processes, which talk over the loopback interface only."""
    from functools import partial

    import jax
    from jaxlib import _jax

    # Gloo would listen on the address of the machine's name, and JAX has no public setting for that.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    os.environ["no_grpc_proxy"] = "127.0.0.1"  # noqa: SIM112
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def on_devices(count, function, *arguments):
    """What a module's function returns in a process with so many devices."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "returned")
        call = f"importlib.import_module({function.__module__!r}).{function.__name__}(*{arguments!r})"
        with child(
            f"import importlib, pickle; open({str(path)!r}, 'wb').write(pickle.dumps({call}))", count
        ) as process:
            wait_for(process)
        return pickle.loads(path.read_bytes())
