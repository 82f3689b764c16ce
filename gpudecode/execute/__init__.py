"""From tasks to stored shards, on threads, in array jobs or on Dask."""
