"""Chunks that are GRIB fields as they came: their bytes, their configuration, and the Zarr codec that reads them."""
