PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
LOWEST := $(VENV)-lowest/$(notdir $(BIN))

# The workers take every core, so idle threads of the linear algebra libraries would spin in their way.
test test-lowest: export OMP_NUM_THREADS = 1

.PHONY: demo test test-lowest lint docs bench

demo: $(VENV)/.core
	$(BIN)/xdims demo

test: $(VENV)/.test
	$(BIN)/python -m compileall -q xdims
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The same tests with each direct dependency at its lower bound, in an environment of their own.
test-lowest: $(VENV)-lowest/.ready
	$(LOWEST)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Three runs, then the tables of docs/performance.md and the README. ONLY="trials store" reruns a part.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(VENV)-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(LOWEST)/python -m pip install --quiet uv
	$(LOWEST)/python -m uv pip install --quiet --compile-bytecode --python $(VENV)-lowest \
		--resolution lowest-direct --editable ".[test]"
	touch $@
