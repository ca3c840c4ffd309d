BIN := .venv/bin
DEMOS := goode thesis_convection thesis_convergence thesis_source thesis_diffusion gradient_flow \
	tomography groundwater other_simulator
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: install demo test lint figures bench container

install: .venv/installed

.venv/installed: setup.cfg
	bash scripts/install.sh
	touch $@

demo: install
	$(BIN)/oed design demos/buildings/problem.toml

test: install
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: install
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

figures: install
	set -e; for demo in $(DEMOS); do $(BIN)/python demos/$$demo.py; done

bench: install
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/cost_model.py
	$(BIN)/python benchmarks/search.py
	$(BIN)/python benchmarks/routes.py
	$(BIN)/python benchmarks/active_points.py

container:
	bash docker/build_and_test.sh
