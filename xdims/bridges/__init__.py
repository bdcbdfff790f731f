"""To and from the objects of MNE and pynapple. Both directions load the data."""

from xdims.bridges.mne import from_mne, to_mne
from xdims.bridges.pynapple import from_pynapple, to_pynapple

__all__ = ["from_mne", "from_pynapple", "to_mne", "to_pynapple"]
