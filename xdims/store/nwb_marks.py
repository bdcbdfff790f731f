"""The marks on what xdims adds to an NWB table or changes in it, so that reading undoes that."""

import math

#: NWB ids are integers. Other labels go into this column, with the description `LABELS`.
LABEL_COLUMN = "row_label"
LABELS = "The label of each row, where it is not an integer id."
FILLER = "Not recorded. NWB requires this column."

#: The attribute that has a column's own name, where it is stored under another.
OWN_NAME = "xdims_name"
#: The attribute of a column that NWB wants ragged, and that had one value in each row.
SINGLE = "xdims_single"
#: The unit of a column that stated none, where NWB would imply one.
NO_UNIT = "unknown"

_TURNS = dict.fromkeys(("rad", "radian", "radians"), math.tau)
_TURNS |= dict.fromkeys(("deg", "degree", "degrees", "°"), 360.0)


def full_turn(units: object) -> float | None:
    """The period that marks a series of a CompassDirection, if ``units`` is that of an angle."""
    return _TURNS.get(str(units).strip().lower())
