PYTHON ?= python3
BIN := .venv/bin
REFERENCE := quick local-steps whole-run labels paper-gradients quantizer-tuning quantizers tuning leaderboard ordinary liar photos paper-dlg anywhere private paper-convex adaptive paper-cnn

REPORTING := tests/benchmark/reporting tests/benchmark/judging/test_standings.py tests/benchmark/judging/test_summary.py tests/test_results.py
OLDEST := pandas==2.2.2 numpy==2.0.0 scipy==1.13.0 matplotlib==3.9.0 pytz tzdata

.PHONY: run test test-oldest lint bench results

run: .venv/.installed
	$(BIN)/gossipleak run

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2

# The reporting tests again, on the oldest libraries that pyproject.toml allows.
test-oldest: .venv/oldest
	PYTHONPATH=$(CURDIR)/.venv/oldest $(BIN)/python -m pytest -n 2 $(REPORTING)

.venv/oldest: Makefile | .venv/.installed-dev
	rm -rf $@ && $(BIN)/python -m pip install --no-deps --target $@ $(OLDEST)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	$(BIN)/python -m scripts.bench

# Each suite resumes in runs/. results/ gets its measurements and what people read, from which
# `gossipleak report` makes the rest again.
results: .venv/.installed
	for suite in $(REFERENCE); do $(BIN)/gossipleak run $$suite || exit; done
	$(BIN)/gossipleak audit
	for name in $(REFERENCE) audit; do \
		rm -rf results/$$name && $(BIN)/gossipleak report runs/$$name --out results/$$name --no-images || exit; \
	done
	rm results/*/report.html results/*/*.tex results/*/figures/*.pdf

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[dev,breaching,flower]"
	touch $@ .venv/.installed
