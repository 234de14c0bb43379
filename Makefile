PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint format bench

demo: .venv/.base
	$(BIN)/bdl demo

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: .venv/.dev
	$(BIN)/python -m experiments.bench_samplers

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

# The tests compare bdl with its peers, and run it under Hugging Face's Trainer.
.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e '.[dev,bench,huggingface,sklearn]'
	touch $@ .venv/.base
