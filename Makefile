PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint clean

run: .venv/run.ready
	$(BIN)/fogward run $(SCENARIO)

# Files run in the order of their names, so that the slow ones in tests/deploy are not left until last.
test: .venv/dev.ready
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations 10

lint: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.ready: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev.ready: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/run.ready
