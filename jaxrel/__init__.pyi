# The public names. `__init__.py` loads each on first use.
from .analysis.compare import compare as compare
from .analysis.cutsets import cutsets as cutsets
from .analysis.importance import importance as importance
from .analysis.optimize import optimize as optimize
from .analysis.reductions import equivalent_rates as equivalent_rates
from .analysis.reductions import merge_states as merge_states
from .analysis.reductions import parallel_rates as parallel_rates
from .analysis.reductions import series_rates as series_rates
from .analysis.sensitivity import sensitivity as sensitivity
from .analysis.story import story as story
from .analysis.sweep import sweep as sweep
from .analysis.uncertainty import uncertainty as uncertainty
from .engines.running import run as run
from .engines.running import simulate as simulate
from .engines.running import solve as solve
from .errors import ModelError as ModelError
from .formats.lifetimes import fit as fit
from .formats.model_file import load as load
from .formats.model_file import save as save
from .markov.chain import MarkovChain as MarkovChain
from .model.model import Model as Model

__version__: str
