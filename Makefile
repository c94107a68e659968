PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := audio models inference tasks evaluation cli

.PHONY: demo test slow joint tour versions lowest browser docs site lint notebooks refresh-notebooks bench

demo: $(VENV)/.base
	$(BIN)/audiobayes demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not tour and not slow"

slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "slow and not tour"

joint: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m "slow and joint"

tour: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m tour

# The tests that lean most on ArviZ, xarray and PyAV, whose versions differ between Pythons.
versions: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not tour" tests/audio tests/inference/results \
		tests/inference/test_own_functions.py tests/evaluation/comparison/test_comparison.py \
		tests/evaluation/checks/test_chains.py tests/evaluation/test_reporting.py

# All tests but the tour, under the oldest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
		| sed 's/>=/==/' >.venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt --editable ".[dev]"
	.venv-lowest/bin/pytest -n 2 --dist loadfile -m "not tour"

browser: $(VENV)/.browser site
	$(BIN)/pytest tests/test_browser.py

docs: $(VENV)/.dev
	$(BIN)/python docs/make_api.py
	$(BIN)/python docs/examples.py --save

site: $(VENV)/.site
	$(BIN)/python docs/site/build.py

# The linter of imports and mypy must see the checkout under its import name.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	links=$$(mktemp -d) && trap 'rm -r "$$links"' EXIT && ln -s "$(CURDIR)" "$$links/audiobayes" && cd "$$links" && \
	PYTHONPATH="$$links" "$(abspath $(BIN))/lint-imports" --no-cache --no-logo "$(CURDIR)/pyproject.toml" && \
	MYPYPATH="$$links" "$(abspath $(BIN))/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(abspath $(VENV))/mypy" $(PACKAGES:%=-p audiobayes.%)

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py $(LESSONS)

refresh-notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py --save

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/timings.py "$(AUDIOBAYES_DATA)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.browser $(VENV)/.site: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.base
