PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := configs/seattle.yaml
RUNS := runs/seattle

.PHONY: install test lint demo

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt .ci/system-packages
	.ci/system-packages cholmod
	$(PYTHON) -m venv $(VENV)
	$$(.ci/system-packages flags) $(BIN)/python -m pip install --quiet -c constraints.txt -e '.[cholmod,dask,dev]'
	touch $@

test: install
	$(BIN)/python -m pytest -q -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: install
	$(BIN)/hedonic eigenfilter $(DEMO)
	$(BIN)/hedonic select $(DEMO) --set select.iterations=100000
	$(BIN)/hedonic fit-svc $(DEMO)
	$(BIN)/hedonic index $(DEMO)
	$(BIN)/hedonic evaluate $(DEMO)
	@echo "The results are in $(RUNS)."
