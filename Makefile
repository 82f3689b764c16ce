# Each target works alone on a fresh machine with Python 3.11 or later and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
BUILD := pyproject.toml setup.py $(wildcard kernels/cpu/* kernels/headers/*)

# The tests of the cuda back end need CuPy and NVRTC, but no GPU. With CUDA=13 they use the other extra.
CUDA ?= 12
COMMA := ,
EXTRAS_test := $(if $(filter Linux,$(shell uname)),test$(COMMA)cuda$(CUDA))

# Packages are installed without bytecode, which is faster as long as Python may then cache what it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-install test-frameworks lint torch bench bench-loader bench-machine-code
.PHONY: check-gpu check-neon check-readers check-windows

demo: $(VENV)/with-plot
	$(BIN)/gpudecode sample leps --lead-time 3h,6h -o demo/leps
	$(BIN)/gpudecode inspect demo/leps
	$(BIN)/gpudecode run demo/leps -o demo/leps.zarr --overwrite
	$(BIN)/gpudecode plot demo/leps.zarr -o demo/members.png --variable precipitation_accum --all-members
	@echo
	@echo "To open the store in $(BIN)/python:"
	@echo '    import xarray; xarray.open_zarr("demo/leps.zarr", group="surface")'
	@echo
	@$(BIN)/python -c 'import xarray; print(xarray.open_zarr("demo/leps.zarr", group="surface"))'

test: $(VENV)/with-test
	$(PYTEST) -m "not gpu and not slow and not frameworks"

test-slow: $(VENV)/with-test
	$(PYTEST) -m "slow and not gpu"

test-install: $(VENV)/with-test
	$(BIN)/python -m pip install --quiet uv
	tools/check_install.sh $(BIN)/python

test-frameworks: $(VENV)/with-test torch
	$(BIN)/python -m pip install --quiet --no-compile lightning torchdata accelerate jax
	$(PYTEST) -m frameworks tests/loader

bench-loader: $(VENV)/with-bench torch
	$(BIN)/python -m bench.loader $(ARGS)

# PyTorch can be several GB. To choose its build, install that into .venv first.
torch: | $(BIN)/python
	$(BIN)/python -m pip show --quiet torch 2>/dev/null || $(BIN)/python -m pip install --quiet --no-compile torch==2.13.0

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/windows gpudecode/system.py --follow-imports silent

bench: $(VENV)/with-bench
	$(BIN)/python -m bench $(ARGS)

# The compiler is pinned, since another may use instructions that the interpreter does not know.
bench-machine-code: $(VENV)/with-test
	$(BIN)/python -m pip install --quiet nvidia-cuda-nvrtc-cu12==12.9.86 nvidia-cuda-nvdisasm==13.5.76 pyelftools
	$(BIN)/python -m bench.machine_code $(ARGS)

check-gpu: $(VENV)/with-test torch
	$(BIN)/python -m tools.gpu_check check build/gpu-check

check-neon: $(VENV)/with-test
	$(BIN)/python -m tools.neon $(ARGS)

check-readers: $(VENV)/with-test
	$(BIN)/python -m pip install --quiet 'pyspark==3.5.*' rasterio
	$(BIN)/python tools/check_readers.py

check-windows: $(VENV)/with-test
	$(BIN)/python -m pip install --quiet uv ziglang==0.14.1
	$(BIN)/python -m tools.windows $(ARGS)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gpudecode needs Python 3.11: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: $(BUILD) | $(BIN)/python
	tools/install.sh $(BIN)/python $(or $(EXTRAS_$*),$*)
	@touch $@
