from .arrays import Panel as Panel
from .building import read_panel as read_panel
from .forecast_inputs import future_frame as future_frame
