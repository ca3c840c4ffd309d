BIN := .venv/bin
BENCHMARKS := speed kernel growth memory search routes active_points
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: install demo test lint docs figures bench container cluster

install: .venv/installed

# Naming a solver installs anew.
ifdef SOLVER
.PHONY: .venv/installed
endif
.venv/installed: setup.cfg environment.yml
	bash scripts/install.sh
	touch $@

demo: install
	$(BIN)/oed verify demos/buildings/problem.toml

test: install
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: install
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m mkdocs build --strict

figures: install
	$(BIN)/python demos/figures.py

bench: install
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done

container:
	bash docker/build_and_test.sh

cluster: install
	PATH="$(CURDIR)/$(BIN):$$PATH" bash scripts/cluster/run.sh
