"""Runs the benchmarks and prints their tables in Markdown."""

import argparse
import subprocess
import sys
from importlib import import_module

SUITES = (
    "overview",
    "real_models",
    "time_to_solution",
    "iteration",
    "calls",
    "cache",
    "cutest",
    "bounded",
    "differences",
    "fits",
    "least_squares",
    "fit_times",
    "newton_steps",
    "large",
    "graphs",
    "steps",
    "curve_fits",
    "preconditioned",
    "pinns",
    "loops",
    "fixed_points",
    "layers",
    "tensors",
    "sparse_tensors",
    "completion",
    "training",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", choices=SUITES, help="one suite (default: all)")
parser.add_argument("--quick", action="store_true", help="a sample of each, leaving out CUTEst")
parser.add_argument("--plots", action="store_true", help="redraw the figures in docs/images")
options = parser.parse_args()

if options.only:
    suite = import_module(f"benchmarks.suites.{options.only}")
    print(f"## {options.only}\n\n{suite.__doc__}")
    suite.main(options.quick, options.plots)
else:
    # A process each, so that no suite inherits another's settings, caches or memory.
    for name in SUITES:
        if not (options.quick and name in ("cutest", "bounded")):
            subprocess.run(
                [sys.executable, "-m", "benchmarks", "--only", name, *sys.argv[1:]], check=True
            )
