"""The CUDA back end. Importing this package does not import CuPy."""
