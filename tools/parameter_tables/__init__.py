"""Makes descriptions.tsv and short_names.tsv in gpudecode/grib from public sources. See __main__.py."""
