"""Arrays to arrays: regions, sites, de-accumulation, ensemble statistics and pictures."""
