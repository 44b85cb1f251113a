BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q
MPI_PYTEST = OMP_NUM_THREADS=1 $(BIN)/mpiexec -n $(1) $(BIN)/python -m pytest -q

.PHONY: setup demo test test-rest lint bench notebooks check-install lock

setup:
	@bash scripts/setup.sh

demo: setup
	$(BIN)/fe-opt run poisson_control

test: lint
	$(PYTEST) -n 2
	$(call MPI_PYTEST,3) -m three_ranks --cases=some

# Small problems are slow on several ranks, so `test` leaves these for CI.
test-rest: setup
	$(call MPI_PYTEST,2)
	$(call MPI_PYTEST,3) -m three_ranks --cases=others

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# `make bench ONLY="heat cube:45" RUNS=1 ONE_RANK=1` runs some cases, once, on one rank.
bench: setup
	$(BIN)/python benchmarks/run.py $(if $(RUNS),--runs $(RUNS)) $(if $(ONE_RANK),--one-rank) $(ONLY)

notebooks: setup
	$(BIN)/pip install --quiet --constraint requirements.lock jupyterlab
	$(BIN)/jupyter lab notebooks

check-install: setup
	bash scripts/check_install.sh

# Keeps the present pins where it can; `make lock UPGRADE=1` takes the newest releases.
lock:
	@test -x $(BIN)/pip || bash scripts/setup.sh
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --quiet --universal --no-header \
		--extra dev --extra ipopt --extra jax --extra pyadjoint \
		--python $(BIN)/python --python-version 3.12 $(if $(UPGRADE),--upgrade) \
		--output-file requirements.lock
