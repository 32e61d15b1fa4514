PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo bench figures test lint docs notebooks check-install

demo: .venv/bench.installed
	$(BIN)/python -m benchmarks.demo

# For some of the tables only: make bench ONLY="minimize linear"
bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(ONLY)

# Puts the plots of the last `make bench` into the docs.
figures:
	mkdir -p docs/figures
	cp results/*.png docs/figures

test: .venv/dev.installed
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: .venv/dev.installed
	$(BIN)/mkdocs build --strict

# Runs the notebooks and saves their outputs.
notebooks: .venv/dev.installed
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

check-install: .venv/dev.installed
	tests/check_install.sh

.venv/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
