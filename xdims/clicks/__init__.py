"""Sessions of the clicks task: trials, clicks, spikes and decision variables in one Dataset."""

from xdims.clicks import building as _building
from xdims.clicks.decoding import with_decision_variables, with_neural_data
from xdims.clicks.hdfstore import load_session_data, save_session_data
from xdims.clicks.integrity import check_integrity
from xdims.clicks.sessions import from_arrays, from_tables, valid_trials
from xdims.clicks.tables import click_table, dv_table, session_data, trial_table
from xdims.schema import builders as _builders

__all__ = [
    "check_integrity",
    "click_table",
    "dv_table",
    "from_arrays",
    "from_tables",
    "load_session_data",
    "save_session_data",
    "session_data",
    "trial_table",
    "valid_trials",
    "with_decision_variables",
    "with_neural_data",
]

_builders.register("clicks_session", _builders.Builder(_building.build, _building.unused))
