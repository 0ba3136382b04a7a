BIN := .venv/bin
export OMP_NUM_THREADS := 1

.PHONY: install demo test lint

install:
	@bash .ci/install

demo: install
	$(BIN)/ocp solve control_bound --n 128

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/test_two_ranks.py
	$(BIN)/python -m pytest tests/test_two_ranks.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache --no-logo
