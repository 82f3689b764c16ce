"""Where bytes are kept: URLs, fsspec's file systems, retries, listings, and the output's store."""
