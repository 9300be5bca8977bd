PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow smoke bench other-python powershell

demo: .venv/.installed
	$(BIN)/broker demo

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .cache/mypy-windows --follow-imports silent broker/common/system/windows volunteer/service/logins.py
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not alone and not slow'

# The tests that install the project, wait out faults, or must have the machine to themselves.
test-slow: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile -m slow
	$(BIN)/pytest -m alone

# On the lowest declared versions with SQLite 3.34, and on the newest Python. Needs micromamba.
smoke: .venv/.installed-dev
	.ci/smoke

# A second interpreter, for the tests of a submitter on another version. Needs micromamba.
other-python: .cache/python/bin/python3

.cache/python/bin/python3: | $(BIN)/pip
	micromamba create --yes --quiet --override-channels --channel conda-forge --prefix "$(CURDIR)/.cache/python" \
		python=$$($(BIN)/python -c 'import sys; print("3.12" if sys.version_info.minor == 13 else "3.13")')

# For the test of the line that installs a volunteer on Windows. Needs micromamba.
powershell: .cache/powershell/bin/pwsh

.cache/powershell/bin/pwsh:
	micromamba create --yes --quiet --override-channels --channel conda-forge --prefix "$(CURDIR)/.cache/powershell" powershell

# A short form of each benchmark. See docs/performance.md for the full runs.
bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks.planning_speed --short
	$(BIN)/python -m benchmarks.plan_quality --short
	$(if $(TRACES),$(BIN)/python -m benchmarks.replay $(TRACES) --short,@echo 'To replay a grid log too: make bench TRACES="LOG SPEEDS"')
	$(BIN)/python -m benchmarks.overhead --short
	$(BIN)/python -m benchmarks.packages --short
	$(BIN)/python -m benchmarks.initializer --short
	$(BIN)/python -m benchmarks.cache --short
	$(BIN)/python -m benchmarks.libraries --short
	$(BIN)/python -m benchmarks.predictions
	$(BIN)/python -m benchmarks.deadlines --short
	$(BIN)/python -m benchmarks.rough --seeds 1
	$(BIN)/python -m benchmarks.autoscaling --seeds 1 --targets 60
	$(BIN)/python -m benchmarks.scale --short
	$(BIN)/python -m benchmarks.guests --guests 200 --seconds 5
	$(BIN)/python -m benchmarks.long_tasks --short
	$(BIN)/python -m benchmarks.chaos --short
	$(BIN)/python -m benchmarks.outages --tasks 16 --only fog-broker

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "fog-broker needs Python 3.11 to 3.14; try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; this takes a minute, the first time."
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
