from .block_rate.gibbs import BlockRateGibbs as BlockRateGibbs
from .easi.gibbs import EASIGibbs as EASIGibbs
from .frontier.gibbs import FrontierGibbs as FrontierGibbs
from .general.chinese_restaurant import ChineseRestaurantGibbs as ChineseRestaurantGibbs
from .general.guided_walk import GuidedWalkMetropolis as GuidedWalkMetropolis
from .general.truncated_normal import TruncatedNormalBlock as TruncatedNormalBlock
from .iv.gibbs import IVGibbs as IVGibbs
from .panel.gibbs import PanelGibbs as PanelGibbs
