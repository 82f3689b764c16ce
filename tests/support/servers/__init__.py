"""A server on loopback for each kind of store. None needs, or lets a client look for, real credentials."""
