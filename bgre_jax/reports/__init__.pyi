from .comparison_plots import plot_study as plot_study
from .comparison_reports import write_study_report as write_study_report
