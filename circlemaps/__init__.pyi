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

__version__: str
