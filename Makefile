# Each target creates the environment that it needs. Without make, see the README.
PYTHON ?= python3
BIN := .venv/bin
PIP ?= $(BIN)/python -m pip
BUILD ?= $(BIN)/python -m build
INSTALL := $(PIP) install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint wheel bench bench-gate pins

demo: .venv/.run
	$(BIN)/survdiag demo

test: .venv/.dev
	$(BIN)/python -m pytest -n 2

# mypy needs the three plugin folders under the name that they install as.
lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck/prefect_survdiag
	for folder in deployments flows schemas tasks; do ln -s ../../../$$folder build/typecheck/prefect_survdiag/; done
	$(BIN)/mypy -p survdiag -p prefect_survdiag

wheel: .venv/.dev
	rm -rf build/lib dist
	$(BUILD) --wheel

bench: .venv/.bench
	$(BIN)/python benchmarks/speed.py $(if $(FIELD),--field $(FIELD))
	$(BIN)/python benchmarks/commands.py
	$(BIN)/python benchmarks/partitions.py
	$(BIN)/python benchmarks/replicates.py
	$(BIN)/python benchmarks/imputations.py
	$(BIN)/python benchmarks/edits.py $(if $(FIELD),--field $(FIELD)) $(if $(SERIES),--series $(SERIES))
	$(if $(FIELD),$(BIN)/python benchmarks/robust_totals.py --field $(FIELD))

# FIELD is the folder of public-use files, and SERIES that of the real surveys. With neither, only the first two run.
# The held-out cases need the Debian packages that benchmarks/held_out_sources.py lists.
bench-gate: .venv/.bench
	$(BIN)/python benchmarks/flags.py
	$(BIN)/python benchmarks/gate.py $(if $(FIELD),--field $(FIELD))
	$(if $(SERIES),$(BIN)/python benchmarks/surveys.py --series $(SERIES))
	$(if $(SERIES),$(BIN)/python benchmarks/rehearsal.py --series $(SERIES))
	$(if $(and $(FIELD),$(SERIES)),$(BIN)/python benchmarks/thresholds.py --field $(FIELD) --series $(SERIES))
	$(if $(FIELD),for trial in accidents series families tables ranking; do \
		$(BIN)/python benchmarks/$$trial.py --field $(FIELD) || exit; done)
	$(if $(FIELD),for trial in gate accidents series; do \
		$(BIN)/python benchmarks/$$trial.py --cases held_out --field $(FIELD) || exit; done)
	$(if $(FIELD),$(BIN)/python benchmarks/series.py --cases held_out --errors development --field $(FIELD))

pins: .venv/.dev .venv/.bench
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ .venv/.run
