"""The notices, hints and refusals that a layout gives rise to."""
