"""From sources and options to groups and cells, with no store and no ledger; and those cells as lazy arrays."""
