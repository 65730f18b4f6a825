"""Measure speed. Run ``python -m benchmarks.speed [PART ...]`` on an idle Linux machine.

mixing     effective draws a second, beside other samplers of the same posterior
study      the paper's main study, beside the printed algorithm
default    the default's CPU time on a short panel, --beside another checkout's
wait       the time of a whole ``bgre forecast``, with an empty cache and with a full one
cores      two cores against one
machinery  our cache, random numbers and elementary functions against JAX's
suite      convergence and time at default settings on --suite's tasks (see benchmarks.accuracy)
"""

import argparse
import warnings
from pathlib import Path

import bgre_jax as bg
from benchmarks.machine import describe
from benchmarks.speed import default, machinery, mixing, processes, study, suite

PARTS = ("mixing", "study", "default", "wait", "cores", "machinery", "suite")


def main() -> None:
    """Print each part's table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default all that can run")
    parser.add_argument("--cases", nargs="+", choices=mixing.CASES, default=list(mixing.CASES))
    parser.add_argument("--peers", nargs="*", choices=mixing.PEERS, help="by default all installed")
    parser.add_argument("--panels", type=int, help="for each case or design")
    parser.add_argument("--suite", type=Path, metavar="FOLDER")
    parser.add_argument("--model", default="ti-hetero", choices=bg.CATALOGUE, help="for the suite")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="for the default")
    parser.add_argument("--repeats", type=int, default=3, help="of the default")
    options = parser.parse_args()
    parts = options.parts or PARTS[: None if options.suite else -1]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    if "suite" in parts and not options.suite:
        parser.error("the part 'suite' needs --suite")
    warnings.simplefilter("ignore", bg.ConvergenceWarning)

    runners = {
        "mixing": lambda: mixing.report(options.cases, options.peers, options.panels),
        "study": lambda: study.report(options.panels or 25),
        "default": lambda: default.report(options.beside, options.repeats),
        "wait": processes.report_wait,
        "cores": processes.report_cores,
        "machinery": machinery.report,
        "suite": lambda: suite.report(options.suite, options.model),
    }
    print(describe())
    for part in parts:
        print(f"\n# {part}", flush=True)
        runners[part]()


if __name__ == "__main__":
    main()
