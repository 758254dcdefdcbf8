from . import block_rate as block_rate
from . import easi as easi
from . import frontier as frontier
from . import iv as iv
from . import panel as panel
from .fitted import fit as fit
from .groups import welfare_by_group as welfare_by_group
from .maps import choropleth as choropleth
