"""Maps and time series."""
