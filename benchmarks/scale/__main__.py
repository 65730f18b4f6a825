"""Time a sweep, and peak memory, as a panel grows. Run ``python -m benchmarks.scale`` on Linux.

``--million`` instead fits a million units of design 2, finds their groups, forecasts and saves.
"""

import argparse

from benchmarks.machine import describe
from benchmarks.scale.measures import ladders, whole_analysis


def main() -> None:
    """Print the ladders, or the whole analysis."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", nargs="?", type=int, const=1_000_000, metavar="UNITS")
    parser.add_argument("--draws", type=int, default=1000, help="and as many to warm up")
    parser.add_argument("--models", nargs="+", help="only the ladders of these")
    options = parser.parse_args()
    print(describe(), flush=True)
    if options.million:
        whole_analysis(options.million, options.draws)
    else:
        ladders(options.models)


if __name__ == "__main__":
    main()
