"""Running the stages on Dask: progress, resume and publishing."""
