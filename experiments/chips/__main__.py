"""Compiles every method and sampler for a TPU v5e and an H100, and prints what the compilers made of each."""

import argparse
import os
import re
import sys

from experiments.chips.compiler import SPEC, compile_apart

MOST_SECONDS = 20


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help='only the cases that match, as "solve saga.* 256"')
    parser.add_argument("--chip", choices=["tpu", "gpu"], action="append", help=f"both by default; a GPU needs {SPEC}")
    args = parser.parse_args()
    os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1")
    from experiments.chips import cases

    print("| case | chip | seconds | kernels a step | known length | largest copy in a step | scratch over data |")
    print("|---|---|--:|--:|---|--:|--:|")
    slow = 0
    for case in filter(re.compile(args.pattern).search, cases.names()):
        for chip in args.chip or ["tpu", "gpu"]:
            found = compile_apart(chip, case)
            slow += found is None or found["seconds"] > MOST_SECONDS
            row = "{seconds:.1f} | {kernels} | {has_known_length} | {largest_copy} | {scratch:.2f}"
            print(f"| {case} | {chip} | {row.format(**found) if found else 'stopped | | | |'} |", flush=True)
    print(f"\n{slow} took over {MOST_SECONDS} s to compile.")
    return int(slow > 0)


if __name__ == "__main__":
    sys.exit(main())
