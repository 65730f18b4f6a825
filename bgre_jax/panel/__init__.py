"""Reading, checking and labelling panel data, without JAX.

`building` runs the stages in order. `files` loads a `Table` of untyped cells and makes it long.
`records` types its rows, and `calendar` numbers its periods. `formula` computes the outcome and the
regressors, which make a `Panel` (in `arrays`). `sample` then chooses the rows to fit, and
`forecast_inputs` gathers the data for a forecast.

A *step* is a period's number: 0 for the first period of the data, and one more for each later
period, whether it has data or not. The *keys* are the unit and time columns. A *note* is a sentence
that tells the user what was assumed or left out.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
