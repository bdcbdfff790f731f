"""Two labelled things meet by their labels."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xdims.errors import UsageError, listing


def rows_by_label(own: pd.Index, wanted: pd.Index, name: str, other: str) -> np.ndarray:
    """Where each of the labels of ``other`` lies among those of ``name``."""
    if own.equals(wanted):
        return np.arange(len(own))
    rows = own.get_indexer(wanted) if own.is_unique else np.full(len(wanted), -1)
    if (rows < 0).any():
        raise UsageError(
            f"{name} has no one entry for these labels of {other}: "
            f"{listing(wanted[rows < 0], 5)}. Take both from the same session."
        )
    return rows


def labels_in(value: object) -> pd.Index | None:
    """The index of a Series, where it can label a dim."""
    if isinstance(value, pd.Series) and value.index.nlevels == 1:
        return value.index.rename(None)
    return None


def is_only_numbered(series: pd.Series, labels: pd.Index | None) -> bool:
    """Whether its index is just the numbers that pandas gives rows, and not these ``labels``."""
    index = series.index
    if index.nlevels > 1:
        return True
    is_default = index.name is None and index.equals(pd.RangeIndex(len(index)))
    return is_default and (labels is None or not labels.isin(index).all())
