from . import block_rate as block_rate
from . import diagnostics as diagnostics
from . import easi as easi
from . import frontier as frontier
from . import iv as iv
from . import panel as panel
from . import welfare as welfare
