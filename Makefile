PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS ?= $(filter-out common fit_cost_rabbit,$(basename $(notdir $(wildcard benchmarks/*.py))))

.PHONY: demo test examples lint docs figures bench studies clean

demo: $(VENV)/.installed
	$(BIN)/unsmear run --mc data/dy_mc.root --data data/dy_data.root --shape data \
		--bins 30,40,50,65,85,110,150,220,400 -o output/demo

test: $(VENV)/.installed-test
	$(BIN)/python -m compileall -q src  # or, under PYTHONDONTWRITEBYTECODE, every process compiles it anew
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not example"

# The manual's code, the examples and the paper's studies, run as they are written.
examples: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m example

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

figures: $(VENV)/.installed-dev
	$(BIN)/python docs/tools/ideas.py
	$(BIN)/python docs/tools/tutorial.py
	$(BIN)/python docs/tools/readme.py
	$(BIN)/python benchmarks/spectrum.py toy --figure docs/figures/forward_fold.png
	$(BIN)/python benchmarks/accuracy.py

bench: $(VENV)/.installed-dev
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done

studies: $(VENV)/.installed
	$(BIN)/unsmear study jets -o output/jets
	$(BIN)/unsmear study drell-yan data/dy_pairs.root -o output/drell-yan
	$(BIN)/unsmear study coverage -o output/coverage

clean:
	rm -rf $(VENV) output dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
