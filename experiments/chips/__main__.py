"""Compiles every method and sampler for a TPU v5e and an H100, and prints what the compilers made of each."""

import argparse
import itertools
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from experiments.chips.compiler import SPEC, compile_apart

MOST_SECONDS = 20


def is_slow(is_alone: bool, chip_and_case: tuple[str, str]) -> bool:
    """Prints the row, unless it is to be tried again."""
    (chip, case), found = chip_and_case, compile_apart(*chip_and_case)
    slow = found is None or found["seconds"] > MOST_SECONDS
    if is_alone or not slow:
        row = "{seconds:.1f} | {kernels} | {has_known_length} | {largest_copy} | {scratch:.2f}"
        print(f"| {case} | {chip} | {row.format(**found) if found else 'stopped | | | |'} |", flush=True)
    return slow


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help='only the cases that match, as "solve saga.* 256"')
    parser.add_argument("--chip", choices=["tpu", "gpu"], action="append", help=f"both by default; a GPU needs {SPEC}")
    parser.add_argument("--jobs", type=int, default=1, help="compiles at once")
    args = parser.parse_args()
    os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1")
    from experiments.chips import cases

    print("| case | chip | seconds | kernels a step | known length | largest copy in a step | scratch over data |")
    print("|---|---|--:|--:|---|--:|--:|")
    names = filter(re.compile(args.pattern).search, cases.names())
    waiting = [(chip, case) for case in names for chip in args.chip or ["tpu", "gpu"]]
    # Compiles that share the cores are slower, so one that is over the limit is tried again alone.
    if args.jobs > 1:
        with ThreadPoolExecutor(args.jobs) as pool:
            waiting = list(itertools.compress(waiting, list(pool.map(partial(is_slow, False), waiting))))
    slow = sum(is_slow(True, each) for each in waiting)
    print(f"\n{slow} took over {MOST_SECONDS} s to compile.")
    return int(slow > 0)


if __name__ == "__main__":
    sys.exit(main())
