"""The forms in which verbs take events, windows and intervals."""

from __future__ import annotations

import datetime
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xdims.events.catalog import EventCatalog


class IntervalSet(Protocol):
    """As pynapple's."""

    start: np.ndarray
    end: np.ndarray


#: Seconds, or a length of time that states its unit.
Duration: TypeAlias = float | datetime.timedelta | np.timedelta64 | xr.DataArray
#: A start, and a stop that is not included.
Window: TypeAlias = tuple[Duration, Duration]
#: Times or dates, or the name of a trial coordinate that holds them.
Events: TypeAlias = str | ArrayLike | xr.DataArray | pd.Series | EventCatalog
#: Starts and stops, or the name of a table that holds them.
Intervals: TypeAlias = str | ArrayLike | xr.Dataset | pd.DataFrame | EventCatalog | IntervalSet
