from .mne import from_mne as from_mne
from .mne import to_mne as to_mne
from .pynapple import from_pynapple as from_pynapple
from .pynapple import to_pynapple as to_pynapple
