PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
CORE := .venv/core
SECONDS ?= 60
# The tests of what has a twin in C. `test` runs them with the core, and `test-python` without it.
TWINS := tests/replication tests/storage/mirror tests/storage/test_sync.py tests/faults/test_router.py tests/feeds

.PHONY: demo test test-python test-windows lint docs bench soak soak-mutants fuzz

demo: $(CORE)
	$(BIN)/plaza2 demo

test: $(CORE)
	$(BIN)/pytest -q -n 3 --dist worksteal

test-python: $(CORE)
	PLAZA2_NATIVE=0 $(BIN)/pytest -q -n 3 --dist worksteal -m 'not chooses_implementation' $(TWINS)

# WINDOWS_PYTHON is a command that runs a Windows Python with the dependencies and pytest, such as one under Wine.
test-windows:
	$(or $(WINDOWS_PYTHON),$(error Set WINDOWS_PYTHON)) -m pytest -q $(OPTIONS)

bench: $(CORE)
	$(BIN)/python -m benchmarks $(SECTIONS)

soak: $(CORE)
	$(BIN)/python -m tests.soak $(OPTIONS)

soak-mutants: $(CORE)
	$(BIN)/python -m tests.soak.mutation $(OPTIONS)

fuzz: $(READY)
	$(BIN)/python -m tests.native.fuzz --seconds $(SECONDS) $(HARNESSES)

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. A broken link or anchor fails it.
docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

# With no compiler this fails, and plaza2 uses Python only.
$(CORE): $(READY) plaza2/native/build.py $(wildcard plaza2/native/*.[ch])
	-$(BIN)/python -m plaza2.native.build && touch $@

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
