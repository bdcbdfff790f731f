"""Our own Zarr and netCDF stores, both ways, through one reversible encoding."""
