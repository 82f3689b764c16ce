"""Arrays to stored objects: Zarr shards, Parquet files and Arrow files."""
