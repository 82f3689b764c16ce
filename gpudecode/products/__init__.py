"""Arrays to arrays: regions, sites, de-accumulation, functions on datasets, and pictures."""
