"""Carries tasks out, on threads, in array jobs or on Dask."""
