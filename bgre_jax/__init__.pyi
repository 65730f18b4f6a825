from . import errors as errors
from . import examples as examples
from . import models as models
from . import panel as panel
from . import parts as parts
from . import samplers as samplers
from . import studies as studies
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .estimation.fitting import fit as fit
from .estimation.gfe import gfe as gfe
from .estimation.pooling import combine as combine
from .estimation.result import Fit as Fit
from .estimation.result import load as load
from .examples import load_example as load_example
from .forecasting.forecast import Forecast as Forecast
from .models import CATALOGUE as CATALOGUE
from .models import Column as Column
from .models import Model as Model
from .models import Prior as Prior
from .panel import read_panel as read_panel
from .studies.backtests.contest import backtest as backtest
from .studies.experiments import study as study
from .studies.simulation.designs import Simulation as Simulation
from .studies.simulation.designs import simulate as simulate

__version__: str
