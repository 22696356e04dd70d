PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest

# Every test is in exactly one suite. `make test` runs the quick one, and CI runs `make test-all`.
#
#   test          everything that no other suite takes
#   test-faults   tests/faults: simulated crashes, partitions and bad messages
#   test-energy   plans with sleep against brute force, and power learned from simulated meters
#   test-live     real daemons, end to end: tests/system, and tests that use the `etcd`, `haproxy` or `release` fixture
#   test-models   tests/models: real daemons in front of llama.cpp, which tests/models/install provides
#   test-browser  tests that use the `browser` fixture
#   test-deploy   tests/deploy: the wheel, containers, manifests, units and alerts
#   test-systemd  docs/systemd.md, followed on a booted Debian
#   test-kubernetes  docs/kubernetes.md, followed on a cluster. It is too long for `test-all` and CI
#
# To move a slow test, mark it, as in `@pytest.mark.live`, or name its path or fixture in tests/suites.py.
# To add a suite, name it there and in SLOW_SUITES. A test fails if the two lists differ.
SLOW_SUITES := faults energy live models browser deploy systemd kubernetes
SLOW_TARGETS := $(SLOW_SUITES:%=test-%)
PYTEST_OPTIONS := -n 2 --dist loadfile --durations 10

.PHONY: run test $(SLOW_TARGETS) test-all test-lowest test-newest lint clean

run: .venv/run.ready
	$(BIN)/fogward run $(SCENARIO)

test: .venv/dev.ready
	$(BIN)/pytest $(PYTEST_OPTIONS) -m quick

$(SLOW_TARGETS): test-%: .venv/dev.ready
	$(BIN)/pytest $(PYTEST_OPTIONS) -m $*

test-all: test $(filter-out test-kubernetes,$(SLOW_TARGETS))

# The quick suite again, which prints every --help, on the oldest releases that pyproject.toml allows.
test-lowest: .venv/lowest.ready
	$(LOWEST)/bin/pytest $(PYTEST_OPTIONS) -m quick

# The quick and live suites on Python 3.13 and the newest HAProxy that Debian has. It needs root.
test-newest:
	tests/on-newest pytest $(PYTEST_OPTIONS) -m "quick or live"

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

# Wheels only: a release too old to have one for this Python is not one that users would get.
.venv/lowest.ready: .venv/dev.ready
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: \
		--requirements pyproject.toml --extra test --editable .
	touch $@
