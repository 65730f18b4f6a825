from .base import Predictive as Predictive
from .forecast import Forecast as Forecast
from .mixture import Mixture as Mixture
