from . import models as models
from .errors import BudgetError as BudgetError
from .errors import CompilerWarning as CompilerWarning
from .errors import Error as Error
from .errors import EvaluationError as EvaluationError
from .errors import InputError as InputError
from .errors import NeverFiresError as NeverFiresError
from .errors import NotMonotoneError as NotMonotoneError
from .errors import ParseError as ParseError
from .errors import UndecidedError as UndecidedError
from .model.functions import sawtooth as sawtooth
from .model.functions import square as square
from .model.model import Model as Model
from .model.signal import Signal as Signal

from .dynamics.locking import Locking as Locking
from .dynamics.rotation import RotationInterval as RotationInterval
from .dynamics.rotation import RotationNumber as RotationNumber
from .dynamics.rotation import rotation_interval as rotation_interval
from .dynamics.rotation import rotation_number as rotation_number
from .families.atlas import CellStatus as CellStatus
from .families.atlas import atlas as atlas
from .maps.circle_map import CircleMap as CircleMap
from .maps.explicit import ExplicitMap as ExplicitMap
from .maps.explicit import circle_map as circle_map
from .maps.spike_map import SpikeMap as SpikeMap
from .maps.spike_map import spike_map as spike_map

__version__: str
