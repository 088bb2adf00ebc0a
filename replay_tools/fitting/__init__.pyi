from .comparing import compare_recordings as compare_recordings
from .fit import Fit as Fit
from .fit import fit_recordings as fit_recordings
from .fit import refit_recordings as refit_recordings
from .material import Watcher as Watcher
from .preprocessing import Preprocessing as Preprocessing
from .settings import FitSettings as FitSettings
