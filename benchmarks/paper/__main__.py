"""Rerun the paper's experiments: tables on standard output, figures in benchmarks/results/."""

import argparse
import time
from collections.abc import Sequence

from benchmarks.common import RESULTS, planted
from benchmarks.paper import applications, behaviour, recovery
from benchmarks.paper.methods import OURS, Effort, low_rank

EXPERIMENTS = {
    "rank": recovery.rank_estimation,
    "phase": recovery.phase_diagrams,
    "table3": recovery.table_3,
    "noise": recovery.noise_sweep,
    "outliers": recovery.outlier_sweep,
    "missing": recovery.missing_sweep,
    "time": behaviour.error_against_time,
    "convergence": behaviour.convergence,
    "sensitivity": behaviour.sensitivity,
    "text": applications.text_removal,
    "video": applications.moving_objects,
    "align": applications.image_alignment,
    "inpaint": applications.inpainting,
}
_LEAST_SIZE = 64  # the phase diagrams go up to d = 62


def main(args: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)}; by default all")
    add("--quick", action="store_true", help="coarser grids, one seed and sizes up to 500")
    add("--seeds", type=int, metavar="N", help="problems for each point; by default the paper's 10")
    add("--max-size", type=int, metavar="N", help="the most rows in a planted matrix")
    options = parser.parse_args(args)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}. Choose from {', '.join(EXPERIMENTS)}")
    seeds, size = (1, 500) if options.quick else (10, 1000)
    effort = Effort(options.quick, options.seeds or seeds, options.max_size or size)
    if effort.seeds < 1 or effort.max_size < _LEAST_SIZE:
        parser.error(f"--seeds must be at least 1, and --max-size at least {_LEAST_SIZE}")

    for name in OURS:  # finish the imports before any clock runs
        low_rank(name, planted(60, 60, 2, outliers=0.05, noise=0.1).data, 2)
    for name in options.names or EXPERIMENTS:
        print(f"\n## {name} ({'quick' if effort.quick else 'full'}, seeds: {effort.seeds})")
        start = time.perf_counter()
        EXPERIMENTS[name](effort)
        print(f"\nTook {time.perf_counter() - start:.0f} s.", flush=True)
    print(f"\nThe figures are in {RESULTS}.")


if __name__ == "__main__":
    main()
