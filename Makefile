PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest

.PHONY: demo test test-oldest lint

demo: .venv/.runtime
	$(BIN)/simsync demo

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# TESTS are pytest's arguments. With VENV_FLAGS=--system-site-packages, PYTHON's own PyTorch is used.
test-oldest: $(OLDEST)/.dev
	$(OLDEST)/bin/python -m pytest $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy simsync_torch training benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Modules are compiled on first import: most of PyTorch's never are, which saves a minute.
# They must then be kept, or every process would compile them again.
unexport PYTHONDONTWRITEBYTECODE
.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --no-compile -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --no-compile -e ".[dev]"
	touch $@ .venv/.runtime

$(OLDEST)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV_FLAGS) $(OLDEST)
	$(PYTHON) .ci/oldest > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --no-compile -c $(OLDEST)/constraints.txt -e .
	$(OLDEST)/bin/pip install --no-compile -c $(OLDEST)/constraints.txt evo hypothesis pillow-heif plyfile pytest
	touch $@
