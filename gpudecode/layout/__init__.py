"""From scanned fields to groups, axes, names and cells."""
