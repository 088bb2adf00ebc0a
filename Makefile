# Each target makes the virtual environment that it needs, so a fresh clone needs only Python 3.11+.
PYTHON ?= python3
PROPERTY_TESTS := $(wildcard tests/stream/engine/test_timeline.py tests/stream/engine/test_recovery.py)

# Bytecode is written on first import, since most of what is installed is never imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test bounds lint benchmark clean

demo: .venv/installed
	.venv/bin/netcp demo $(ARGS)

# The tests fill the cores by themselves, and BLAS's threads would only spin.
test: .venv-dev/installed
	OMP_NUM_THREADS=1 .venv-dev/bin/pytest -n auto --dist worksteal $(ARGS)

# numba's cache does not know whether a kernel checks its bounds, so these get one of their own.
# They are compiled without optimising, which would take longer than the tests run.
bounds: .venv-dev/installed
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=0 NUMBA_CACHE_DIR=$(CURDIR)/.venv-dev/checked-kernels \
		.venv-dev/bin/pytest -W "ignore:Cannot cache" tests/bounds_are_checked.py $(PROPERTY_TESTS) $(ARGS)

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports

benchmark: .venv-benchmark/pyocto
	.venv-benchmark/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venv-dev .venv-benchmark

.venv-dev/installed: EXTRAS = [test,lint]
.venv-benchmark/installed: EXTRAS = [test,benchmark]

# PyOcto runs under NumPy 2, but on Python 3.11 asks for NumPy 1. The extra has what else it needs.
.venv-benchmark/pyocto: .venv-benchmark/installed
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-deps 'pyocto==0.2.2'
	touch $@

.PRECIOUS: %/installed
%/installed: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --disable-pip-version-check --no-compile --editable '.$(EXTRAS)'
	touch $@
