PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run test lint bench figures figures-quick docs-figures docs-api

run: $(READY)
	$(BIN)/python train.py $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: $(READY)
	$(BIN)/python benchmarks/speed.py $(ARGS)

figures: $(READY)
	$(BIN)/python -m simtorch figures $(ARGS)

figures-quick: $(READY)
	$(BIN)/python -m simtorch figures --quick $(ARGS)

docs-figures: $(READY)
	$(BIN)/python -m simtorch figures --page docs/reproduction.md
	cp outputs/figures/fig*.png outputs/figures/fig*.csv docs/figures/

docs-api: $(READY)
	$(BIN)/python docs/api.py

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@
