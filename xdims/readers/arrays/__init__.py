"""General containers of arrays: HDF5, netCDF, Zarr and NumPy's files."""
