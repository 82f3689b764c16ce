"""Files to fields: listing, containers, ranged reads, and the Catalog."""
