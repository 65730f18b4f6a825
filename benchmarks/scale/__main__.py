"""Time a sweep, and peak memory, as a panel grows. Run ``python -m benchmarks.scale`` on Linux.

``--million`` instead fits a million units of design 2, finds their groups, forecasts and saves.
``--series`` forecasts so many monthly series of six years with the default model, and ``--tables``
sets the cost of tables on the original scale beside that in logs. ``--daily`` forecasts so many
daily series of five years, on any ``--workers``.
"""

import argparse

from benchmarks.machine import describe
from benchmarks.scale.measures import ladders, whole_analysis
from benchmarks.scale.series import report_daily, report_series, report_tables


def main() -> None:
    """Print the ladders, or what was asked for instead."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", nargs="?", type=int, const=1_000_000, metavar="UNITS")
    parser.add_argument("--draws", type=int, default=1000, help="and as many to warm up")
    parser.add_argument("--models", nargs="+", help="only the ladders of these")
    parser.add_argument("--series", nargs="+", type=int, metavar="UNITS")
    parser.add_argument("--daily", type=int, metavar="UNITS")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--tables", action="store_true")
    options = parser.parse_args()
    print(describe(), flush=True)
    if options.million:
        whole_analysis(options.million, options.draws)
    elif options.series:
        report_series(options.series)
    elif options.daily:
        report_daily(options.daily, options.workers)
    elif options.tables:
        report_tables()
    else:
        ladders(options.models)


if __name__ == "__main__":
    main()
