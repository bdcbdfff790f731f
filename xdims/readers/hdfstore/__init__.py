"""The HDF5 files of pandas, from ``to_hdf`` and ``HDFStore``."""
