"""Readers of files that hold whole arrays: Zarr, NetCDF, HDF5, MATLAB and NumPy."""
