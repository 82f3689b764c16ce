# Each target works alone on a fresh machine with Python 3.11 or later and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD := pyproject.toml setup.py $(wildcard kernels/cpu/*)

# Packages are installed without bytecode, which is faster as long as Python may then cache what it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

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
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not gpu"

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gpudecode needs Python 3.11: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
