from .refitter import FitOptions as FitOptions
from .refresher import GraphRefresh as GraphRefresh
from .settings import RecordSettings as RecordSettings
from .settings import RefreshSettings as RefreshSettings
