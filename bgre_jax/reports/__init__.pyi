from .comparison import plot_study as plot_study
from .comparison import write_study_report as write_study_report
