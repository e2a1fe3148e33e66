VENV ?= .venv
PYTHON ?= python3
BIN := $(abspath $(VENV))/bin
USER_EXTRAS := examples
export PYTHON

.PHONY: demo test lint bench

demo: $(VENV)/.user
	$(BIN)/sfgdpc demo

test: $(VENV)/.developer
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.developer
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --python=$(BIN)/python --set-commit-hash=$$(git rev-parse HEAD) --show-stderr $(ASV_ARGS)

$(VENV)/.user: pyproject.toml setup.cfg scripts/setup.sh
	bash scripts/setup.sh $(VENV) $(USER_EXTRAS)
	touch $@

$(VENV)/.developer: pyproject.toml setup.cfg scripts/setup.sh
	bash scripts/setup.sh $(VENV) $(USER_EXTRAS),dev
	touch $(VENV)/.user $@
