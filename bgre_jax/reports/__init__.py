"""Figures and self-contained HTML reports, made from tables and arrays.

`fit_plots`, `forecast_plots` and `comparison` draw with matplotlib, in the style set by `canvas`.
`fit_page` prepares a fit's report, whose charts the browser draws, and `page` fills the Jinja
templates. `content` and `wording` hold the statistics and formatting that both kinds share.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
