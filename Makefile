# Open MPI refuses root (containers) and more ranks than cores unless told otherwise. Other MPIs ignore these.
MPI_ENV = OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
          OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

.PHONY: run test setup lint validate

run: setup
	$(MPI_ENV) mpiexec -n 2 .venv/bin/hpc-swim run examples/squirmers.toml --output runs/example --overwrite

test: setup
	@scripts/setup.sh test
	.venv/bin/python -m pytest -n 2 --dist worksteal

setup:
	@scripts/setup.sh

lint: setup
	@scripts/setup.sh test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

validate: setup
	.venv/bin/python validation/run_all.py
