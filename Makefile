PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest test-newest test-install docs bench reliability

demo: $(VENV)/.has-base
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto

# The tests again, on the lowest versions that pyproject.toml declares.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[test]"
	.venv-lowest/bin/pytest -q -n auto

# And on the newest. lifelines asks for an older pandas, so pandas is upgraded past it.
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/python -m pip install --quiet --upgrade --no-deps pandas
	.venv-newest/bin/pytest -q -n auto

test-install:
	PYTHON=$(PYTHON) bash .ci/install

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py --quick
	$(BIN)/python benchmarks/drawing.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/budgets.py

reliability: $(VENV)/.has-base
	$(BIN)/python benchmarks/reliability.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/estimators.py
	$(BIN)/python benchmarks/coverage_of_frailty.py
	$(BIN)/python benchmarks/coverage_of_pairs.py
	$(BIN)/python benchmarks/coverage_of_incidence.py
	$(BIN)/python benchmarks/coverage_of_forecasts.py
	$(BIN)/python benchmarks/goodness.py
	$(BIN)/python benchmarks/size_of_lr_test.py
	$(BIN)/python benchmarks/coverage_of_averages.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
