"""Checks the NEON kernels on a machine that lacks them."""
