PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo install test lint bench

demo: install
	$(BIN)/reobserve demo

install: $(INSTALLED)

# The link lets mypy see the top-level folders under the one name that they install as.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[alerts,control,dask,epanet,grids,lmi,matlab,notebook,power,water,dev]"
	mkdir -p .venv/src
	ln -sfn ../.. .venv/src/reobserve
	touch $@

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m reobserve.benchmarks $(ONLY)
