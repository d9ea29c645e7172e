from .errors import ArgumentError as ArgumentError
from .errors import ConvergenceError as ConvergenceError
from .errors import DelayccError as DelayccError
from .errors import DelayccWarning as DelayccWarning
from .errors import LimitError as LimitError
from .errors import ModelError as ModelError
from .errors import NoCycleError as NoCycleError
from .errors import OutOfRangeError as OutOfRangeError
from .reduction.driver import reduce as reduce
from .reduction.result import Reduction as Reduction
from .stages.cycle import Cycle as Cycle
from .stages.cycle import limit_cycle as limit_cycle
from .stages.simulation import Trajectory as Trajectory
from .stages.simulation import simulate as simulate
from .stages.simulation import simulate_ensemble as simulate_ensemble
from .stages.spectrum import Spectrum as Spectrum
from .stages.spectrum import floquet as floquet
from .stages.spectrum import phase_response as phase_response
from .stages.system import System as System
from .stages.system import compile as compile
from .symbolic.loading import load_model as load_model
from .symbolic.model import Model as Model
from .symbolic.symbols import t as t
from .symbolic.symbols import theta as theta
from .symbolic.tables import sampled as sampled

__version__: str
