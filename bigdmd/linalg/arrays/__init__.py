"""Users' arrays as lazy matrices: NumPy, zarr, HDF5, xarray and dask."""
