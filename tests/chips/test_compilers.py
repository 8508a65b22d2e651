"""A sample of `python -m experiments.chips`: the real TPU and GPU compilers, where the `chips` extra is installed."""

import os
import shutil
from importlib.util import find_spec

import pytest

from experiments.chips import programs
from experiments.chips.compiler import SPEC, compile_apart

has_gpu_compiler = find_spec("jax_cuda13_plugin") and os.environ.get(SPEC) and shutil.which("ptxas")
PROGRAM = """
%body (p: f32[9]) -> f32[9] {
  %p = f32[9]{0} parameter(0)
  %moved = f32[9,2]{1,0} copy(%p)
  ROOT %inner = (s32[], f32[9]{0}) while(%moved), condition=%test, body=%test
}
%test (q: f32[9]) -> pred[] {
  ROOT %done = pred[] fusion(%q), kind=kLoop, calls=%fused
}
ENTRY %main (x: f32[9]) -> f32[9] {
  ROOT %loop = f32[9]{0} while(%x), body=%body, metadata={op_name="a/block_of_steps/while"}, known_trip_count
}
"""


def test_the_reader_finds_kernels_copies_and_loops_of_unknown_length():
    assert programs.step(PROGRAM) == programs.Step(kernels=3, has_known_length=False, largest_copy=18)


@pytest.mark.slow_cases(r"\[sweep")
@pytest.mark.skipif(not has_gpu_compiler, reason=f"it needs the chips extra, a CUDA toolkit and {SPEC}")
@pytest.mark.parametrize(
    ("case", "most"),
    [
        ("solve saga+uniform 256", 8),
        ("sweep svrg+uniform 256", 10),
        ("solve sgd+vrb 256", 25),
        ("solve own_estimator+uniform 256", 12),
    ],
)
def test_a_gpu_step_is_a_few_kernels_in_a_loop_of_known_length(case, most):
    found = compile_apart("gpu", case, seconds=240)
    assert 0 < found["kernels"] <= most
    assert found["has_known_length"]
    assert found["largest_copy"] < 100_000


@pytest.mark.skipif(not find_spec("libtpu"), reason="it needs the chips extra")
@pytest.mark.parametrize("case", ["solve sgd+vrb 32 d=128", "solve saga+lipschitz 256 d=100"])
def test_the_tpu_compiler_finishes_and_keeps_one_copy_of_the_data(case):
    assert compile_apart("tpu", case, seconds=240)["scratch"] < 0.25


@pytest.mark.parametrize(
    "chip",
    [
        pytest.param("gpu", marks=pytest.mark.skipif(not has_gpu_compiler, reason="it needs the GPU's compiler")),
        pytest.param("tpu", marks=pytest.mark.skipif(not find_spec("libtpu"), reason="it needs the chips extra")),
    ],
)
@pytest.mark.parametrize("case", ["halving svrg+uniform 256 d=1024", "halving from_optax+uniform 256 d=1024 own=1"])
def test_folds_and_halving_keep_one_copy_of_the_data(chip, case):
    """A copy of a fold's rows would be 0.8 of the data. The rows are wide, so the runs' scores count for little."""
    assert compile_apart(chip, case, seconds=240)["scratch"] < 0.4
