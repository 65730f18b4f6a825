from .comparison_plots import plot_study as plot_study
from .comparison_reports import write_study_report as write_study_report
from .results import plot_backtest as plot_backtest
from .results import plot_fit as plot_fit
from .results import plot_forecast as plot_forecast
from .results import write_backtest_report as write_backtest_report
from .results import write_report as write_report
