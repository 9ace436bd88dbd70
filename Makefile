PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := configs/seattle.yaml
RUNS := runs/seattle
HOUSE := ..1782500095
OFFICE := runs/office
# The slower models take the last years only, which keeps the demo to a few minutes.
RECENT := --set sales.keep.sale_date.min=2014-01-01

.PHONY: install test lint demo bench docs site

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
	$(BIN)/hedonic appraise $(DEMO) $(RECENT)
	$(BIN)/hedonic explain $(RUNS)/appraise --id $(HOUSE) --with beds=4
	$(BIN)/hedonic eigenfilter $(DEMO) $(RECENT)
	$(BIN)/hedonic select $(DEMO) $(RECENT) --set select.basis=$(RUNS)/eigenfilter --set select.iterations=150000
	$(BIN)/hedonic fit-svc $(DEMO) --set sales.keep.sale_date.min=2016-01-01 --set svc.solver=tapered
	$(BIN)/hedonic index $(DEMO)
	$(BIN)/hedonic report $(RUNS)/index
	$(BIN)/hedonic evaluate $(DEMO)
	$(BIN)/hedonic simulate office --out $(OFFICE)/export
	$(BIN)/hedonic init $(addprefix $(OFFICE)/export/,sales.parquet parcels.parquet buildings.parquet river.parquet streets.parquet) --out $(OFFICE)/office.yaml --force
	$(BIN)/hedonic appraise $(OFFICE)/office.yaml
	@echo "The results are in $(RUNS) and $(OFFICE). Open $(RUNS)/appraise/report.html first."

# make bench ONLY="sampler gwr" DATA=folder
bench: install
	.ci/system-packages peers
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[bench]'
	$(BIN)/python -m benchmarks $(ONLY) $(if $(DATA),--data $(DATA))

docs: install
	$(BIN)/python docs/reference.py

site: install
	$(BIN)/python -m mkdocs build --strict
