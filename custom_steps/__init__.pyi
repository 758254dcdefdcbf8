from .block_rate import BlockRateGibbs as BlockRateGibbs
from .chinese_restaurant import ChineseRestaurantGibbs as ChineseRestaurantGibbs
from .easi import EASIGibbs as EASIGibbs
from .frontier.gibbs import FrontierGibbs as FrontierGibbs
from .guided_walk import GuidedWalkMetropolis as GuidedWalkMetropolis
from .iv.gibbs import IVGibbs as IVGibbs
from .panel.gibbs import PanelGibbs as PanelGibbs
from .truncated_normal import TruncatedNormalBlock as TruncatedNormalBlock
