PYTHON ?= python3
PYTEST_FLAGS ?= -n 2 --dist worksteal
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: demo docs test test-lowest lint format bench always

demo: .venv/.base
	$(BIN)/bdl demo

docs: .venv/.dev
	$(BIN)/python -m mkdocs build --strict
	@echo "To read and search it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory site"

# One of the tests builds the site, as strictly as `make docs` does.
test: lint
	$(BIN)/pytest $(PYTEST_FLAGS)

# Two versions of numba would keep replacing each other's cached kernels.
test-lowest: $(LOWEST)/.dev
	NUMBA_CACHE_DIR="$(abspath $(LOWEST))/numba" $(LOWEST)/bin/pytest $(PYTEST_FLAGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: .venv/.dev
	$(BIN)/python -m experiments.benchmarks.samplers

.venv/.made $(LOWEST)/.made: always
	@sh tools/ensure_venv.sh $(@D) $(PYTHON)

.venv/.base: pyproject.toml .venv/.made
	$(BIN)/pip install -e .
	touch $@

# The tests compare bdl with its peers, and run it under Hugging Face's Trainer.
.venv/.dev: pyproject.toml .venv/.made
	$(BIN)/pip install -e '.[dev,docs,bench,huggingface,sklearn]'
	touch $@ .venv/.base

# Only wheels: on a Python newer than the pins, pip would otherwise try to compile them.
$(LOWEST)/.dev: pyproject.toml tools/lowest_pins.py $(LOWEST)/.made
	$(LOWEST)/bin/python tools/lowest_pins.py pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --only-binary :all: -c $(LOWEST)/pins.txt -e '.[dev,huggingface,sklearn]'
	touch $@
