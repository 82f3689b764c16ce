"""The entry points: one module for each thing that a user can start."""
