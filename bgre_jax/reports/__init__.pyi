from .backtest_plots import plot_backtest as plot_backtest
from .comparison_reports import write_backtest_report as write_backtest_report
from .comparison_reports import write_study_report as write_study_report
from .fit_plots import plot_fit as plot_fit
from .fit_report import write_report as write_report
from .forecast_plots import plot_forecast as plot_forecast
from .study_plots import plot_study as plot_study
