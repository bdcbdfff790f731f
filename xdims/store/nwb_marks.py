"""Descriptions that mark the NWB columns which xdims adds, so that reading undoes them."""

#: NWB ids are integers. Other labels go into this column, with the description `LABELS`.
LABEL_COLUMN = "row_label"
LABELS = "The label of each row, where it is not an integer id."
FILLER = "Not recorded. NWB requires this column."
