PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test lint bench soak

demo: $(READY)
	$(BIN)/plaza2 demo

test: $(READY)
	$(BIN)/pytest -q -n 3

bench: $(READY)
	$(BIN)/python -m benchmarks $(SECTIONS)

soak: $(READY)
	$(BIN)/python -m tests.soak $(OPTIONS)

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
