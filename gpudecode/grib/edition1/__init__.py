"""Translates messages of GRIB edition 1 into the sections of edition 2, so that all else sees an ordinary field."""
