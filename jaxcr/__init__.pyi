# The public names. `__init__.py` reads this file, and imports each when it is first used.

from . import core as core
from . import datasets as datasets
from . import simulate as simulate
from .causal.doubly_robust import doubly_robust as doubly_robust
from .causal.matching import Matches as Matches
from .causal.matching import match as match
from .causal.weighting import TreatmentWeights as TreatmentWeights
from .causal.weighting import iptw as iptw
from .data.files import read as read
from .models.curves.aalen_johansen import cuminc as cuminc
from .models.curves.benefit import benefit_risk as benefit_risk
from .models.curves.group_tests import gray_test as gray_test
from .models.curves.group_tests import logrank_test as logrank_test
from .models.curves.result import Curves as Curves
from .models.direct.pseudo import pseudo_values as pseudo_values
from .models.direct.regression import risk_regression as risk_regression
from .models.fits.fit import Fit as Fit
from .models.hazards.result import HazardFit as HazardFit
from .models.loading import load as load
from .models.mixture.fit import mixture as mixture
from .models.mixture.result import MixtureFit as MixtureFit
from .models.parametric.fit import parametric as parametric
from .models.parametric.result import ParametricFit as ParametricFit
from .models.parametric.users import Hazard as Hazard
from .models.penalised.options import elastic_net as elastic_net
from .models.proportional import cox as cox
from .models.proportional import fine_gray as fine_gray
from .models.states.aalen_johansen import multistate as multistate
from .models.states.result import StateCurves as StateCurves
from .models.study.landmarks import landmarks as landmarks
from .models.study.stays import stays as stays
from .models.summaries.comparison import compare as compare
from .models.summaries.likelihood_ratio import likelihood_ratio as likelihood_ratio
from .models.summaries.table_one import describe as describe
from .planning.result import MonteCarlo as MonteCarlo
from .planning.study import monte_carlo as monte_carlo
from .results.bootstrap import Bootstrap as Bootstrap
from .results.derived import derive as derive
from .results.estimates import Estimates as Estimates
from .results.rubin import pool as pool
from .results.user_estimator import estimate as estimate
from .scoring.result import Scores as Scores
from .scoring.score import score as score

__version__: str
