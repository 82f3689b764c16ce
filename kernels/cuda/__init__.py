"""The CUDA C++ sources, which NVRTC compiles at run time."""
