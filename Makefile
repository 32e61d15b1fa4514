PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal
ON_DEVICE = tests/devices/test_forms.py tests/solvers/test_principles.py tests/sweeps \
	tests/solvers/loop/test_accuracy.py tests/solvers/newton

.PHONY: demo bench figures test test-slow test-newest lint docs notebooks
.PHONY: plans test-plans test-gpu check-bare check-install

demo: .venv/bench.installed
	$(BIN)/python -m benchmarks.demo

# For some of the tables only: make bench ONLY="minimize large"
bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(ONLY)

# Counts what an H100 would run. It needs Linux, but no GPU.
plans: .venv-plans/installed
	JAX_PLATFORMS=cpu .venv-plans/bin/python -m benchmarks.plans

# Puts the plots of the last `make bench` into the docs.
figures:
	mkdir -p docs/figures
	cp results/*.png docs/figures

# For some of the tests only: make test TESTS=tests/sweeps, or TESTS=--quick
# For all of them: make test test-slow
test: .venv/dev.installed
	$(BIN)/$(PYTEST) -m "not slow" $(TESTS)

# The rest of the tests, the pages of the docs and the notebooks.
test-slow: .venv/dev.installed
	$(BIN)/$(PYTEST) -m slow $(TESTS)

# Accuracy, derivatives and sweeps, on the default device, in one process. On a CPU,
# TESTS=--gpu-path runs the forms that an accelerator would get.
test-gpu: .venv/dev.installed
	$(BIN)/python -c 'import jax; print("JAX", jax.__version__, jax.devices()[0].device_kind)'
	$(BIN)/pytest --quiet --optimized -m "not slow" $(ON_DEVICE) $(TESTS)

test-plans: .venv-plans/installed
	JAX_PLATFORMS=cpu .venv-plans/bin/pytest --quiet --optimized tests/devices/gpu_plans.py $(TESTS)

# `make test` on the newest JAX and optax. It upgrades them at each run.
test-newest:
	test -x .venv-newest/bin/python || $(call newest_venv,.venv-newest)
	$(call install,.venv-newest,--upgrade --editable '.[test]')
	.venv-newest/bin/$(PYTEST) -m "not slow" $(TESTS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: .venv/dev.installed
	$(BIN)/mkdocs build --strict

# Runs the notebooks and saves their outputs.
notebooks: .venv/dev.installed
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

# The README's examples, from an install with no extras, on the newest JAX.
check-bare:
	rm -rf build/bare && $(call newest_venv,build/bare)
	$(call install,build/bare,.)
	awk '/^```/ {inside = /python/; next} inside' README.md >build/bare/readme.py
	build/bare/bin/python -I build/bare/readme.py

check-install: .venv/dev.installed
	PYTHON=$(PYTHON) tests/check_install.sh

newest_venv = { python=$$(.ci/newest-python) && "$$python" -m venv $(1); } \
	|| { echo "The newest JAX needs Python 3.12 or later."; exit 1; }

# uv is several times faster than pip, but does not read pip's settings, such as a mirror.
install = { $(1)/bin/pip install --quiet uv && $(1)/bin/uv pip install --quiet --python $(1)/bin/python $(2); } \
	|| $(1)/bin/pip install --quiet $(2)

.venv-plans/installed: pyproject.toml
	test -x .venv-plans/bin/python || $(PYTHON) -m venv .venv-plans
	$(call install,.venv-plans,--editable '.[plans]')
	touch $@

.venv/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(call install,.venv,--editable '.[$*]')
	touch $@
