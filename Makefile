VENV ?= .venv
PYTHON ?= python3
BIN := $(abspath $(VENV))/bin
USER_EXTRAS := examples,plot
BASE ?= HEAD~1
HEAD ?= HEAD
COMPARED ?= ^fits\.Fit\.[a-z_]+\(.*auto
SMALL := ^scaling.*time_.*\(40, 2, .(auto|dense)|^options.*time_.*\(.a1b., .site|^options.Baselines|^fits.*\(.paper., .auto|^counts.Counts.track_updates\(.small
SIDE_BY_SIDE := --numprocesses=auto --maxprocesses=4 --dist=loadgroup
export PYTHON

.PHONY: demo docs test test-oldest test-r lint signatures gate gate-renew bench bench-quick bench-compare bench-site bench-report

demo: $(VENV)/.user
	$(BIN)/sfgdpc demo

test: $(VENV)/.developer
	$(BIN)/python -m compileall -q sfgdpc_sparse kernels  # once, and not in each child process
	$(BIN)/sfgdpc compile  # or each process of the tests would compile the same kernels
	$(BIN)/pytest $(SIDE_BY_SIDE) --durations=15 $(TESTS)

# Renews the list of what `sfgdpc compile` builds. It runs the tests.
signatures: $(VENV)/.developer
	$(BIN)/python scripts/list_signatures.py $(SIDE_BY_SIDE)

# The tests, with every dependency at the lowest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(PYTHON) scripts/oldest_versions.py > $(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/constraints.txt \
		--editable ".[$(USER_EXTRAS),dask,zarr,geotiff,grib,dev]"
	env -u CI $(VENV)-oldest/bin/pytest $(SIDE_BY_SIDE) $(TESTS)

test-r: $(VENV)/.user
	bash scripts/setup_r.sh
	RETICULATE_PYTHON=$(BIN)/python Rscript examples/from_r.R

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:kernels $(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet docs build/docs
	@echo "Open build/docs/index.html"

bench: $(VENV)/.bench
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --python=same --set-commit-hash=$$(git rev-parse HEAD) --show-stderr $(ASV_ARGS)

bench-quick: $(VENV)/.developer
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --python=same --quick --dry-run --show-stderr --bench='$(SMALL)'

# Fails if a figure that noise cannot move is worse than in benchmarks/figures.json.
gate: $(VENV)/.developer
	$(BIN)/python -m benchmarks.gate

gate-renew: $(VENV)/.developer
	$(BIN)/python -m benchmarks.gate --renew

# Exits non-zero if HEAD is worse than BASE. Ratios are left out: for them, higher is better.
bench-compare: $(VENV)/.developer
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv continuous --factor=1.25 --interleave-rounds --split --bench='$(COMPARED)' $(BASE) $(HEAD)

bench-site: $(VENV)/.developer
	$(BIN)/asv publish

bench-report: $(VENV)/.bench
	$(BIN)/python -m benchmarks.report $(PARTS)

$(VENV)/.user: pyproject.toml setup.cfg scripts/setup.sh
	bash scripts/setup.sh $(VENV) $(USER_EXTRAS)
	touch $@

$(VENV)/.developer: pyproject.toml setup.cfg scripts/setup.sh
	bash scripts/setup.sh $(VENV) $(USER_EXTRAS),dask,zarr,geotiff,grib,dev
	touch $(VENV)/.user $@

$(VENV)/.docs $(VENV)/.bench: $(VENV)/.developer
	$(BIN)/pip install --quiet --editable ".[$(subst .,,$(@F))]"
	touch $@
