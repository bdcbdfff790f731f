"""Read ragged data, such as spike times, after any selection on its owning dims."""

from xdims.model.ragged import names, pad, rows

__all__ = ["names", "pad", "rows"]
