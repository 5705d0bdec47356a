PYTHON ?= python3
BIN := .venv/bin
DEMO_INSTALLED := .venv/demo-installed
INSTALLED := .venv/installed
# Python compiles a module when it is first imported, and most never are. It must be allowed to keep the result.
PIP_INSTALL := install --no-compile --constraint constraints.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test quick lint wheel bench

demo: $(DEMO_INSTALLED)
	$(BIN)/reobserve demo

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(DEMO_INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip $(PIP_INSTALL) --editable ".[epanet,live,power]"
	@echo "Compiling reobserve, and what its first command needs"
	$(BIN)/python -m compileall -q __init__.py disk.py analytics cli dashboard ingest store workflows
	$(BIN)/reobserve recover examples/town --fail CL-8 > /dev/null
	touch $@

# The link lets mypy see the top-level folders under the one name that they install as.
$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip $(PIP_INSTALL) --quiet --editable ".[alerts,control,dask,epanet,grids,live,lmi,matlab,notebook,power,water,dev]"
	mkdir -p .venv/src
	ln -sfn ../.. .venv/src/reobserve
	touch $@ $(DEMO_INSTALLED)

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

quick: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --platform linux
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 --exclude benchmarks/
	$(BIN)/lint-imports

wheel: install
	.ci/wheel $(BIN)/python

bench: install
	$(BIN)/python -m reobserve.benchmarks $(ONLY)
