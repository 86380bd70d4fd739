# Every target first sets up .venv. Examples:
#   make demo                         the bracket, with its picture in output/
#   make demo DEMO=square RANKS=2
#   make test ARGS="-k plot"
#   make test WORKERS=0               all in one process
#   make soak                         1,000 random problems against a dense oracle, and more on several ranks
#   make soak ARGS="--seeds 0-99 --methods default FETIDP --ranks 2"
#   make bench ARGS=--help

DEMO = elasticity
RANKS = 1
WORKERS = 2
ARGS =
BIN = .venv/bin
LAUNCH = $(if $(filter-out 1,$(RANKS)),$(BIN)/mpiexec -n $(RANKS))

.PHONY: demo test soak lint bench setup

demo: setup
	$(LAUNCH) $(BIN)/python -m fetiocp demo $(DEMO) --output output

# Dozens of tests start Python anew, which takes twice as long without its bytecode.
unexport PYTHONDONTWRITEBYTECODE

test: setup
	$(BIN)/python -m pytest -n $(WORKERS) $(ARGS)

soak: setup
	$(BIN)/python -m tests.soak $(ARGS)
	$(if $(ARGS),,SOAK=1 $(BIN)/python -m pytest tests/test_demos.py tests/test_mpi.py)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/python -m mypy

bench: setup
	$(BIN)/python benchmarks/run.py $(ARGS)

setup:
	@bash scripts/setup.sh
