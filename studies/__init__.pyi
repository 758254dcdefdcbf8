from .calibration import Calibration as Calibration
from .calibration import calibrate as calibrate
from .prior import PriorSimulator as PriorSimulator
from .prior import Simulation as Simulation
from .repeated import MonteCarlo as MonteCarlo
from .repeated import monte_carlo as monte_carlo
