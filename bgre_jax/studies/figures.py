"""A study's figures and HTML report. They are apart, so that matplotlib loads on demand."""

from bgre_jax.reports import plot_study as plot
from bgre_jax.reports import write_study_report as report

__all__ = ["plot", "report"]
