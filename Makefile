PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test test-windows lint bench soak

demo: $(READY)
	$(BIN)/plaza2 demo

test: $(READY)
	$(BIN)/pytest -q -n 3

# WINDOWS_PYTHON is a command that runs a Windows Python with the dependencies and pytest, such as one under Wine.
test-windows:
	$(or $(WINDOWS_PYTHON),$(error Set WINDOWS_PYTHON)) -m pytest -q $(OPTIONS)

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
