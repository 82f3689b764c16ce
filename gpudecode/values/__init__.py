"""From cells to their values: fetch, decode, compare duplicates, compute."""
