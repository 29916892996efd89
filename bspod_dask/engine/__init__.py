"""The plan, the Dask stages, scratch and resume. Knows no labels."""
