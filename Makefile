PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# pip would compile on one core, and the packages' own tests too.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib || true

.PHONY: demo install test lint test-slow test-compose standins lock clean

demo: install ## A local region, a replay and a comparison; TRACE=path replays your own
	@exec $(BIN)/fogload demo $(if $(TRACE),"$(TRACE)") $(if $(STAY),--stay)

install: $(VENV)/installed ## Make the virtual environment, with both commands in .venv/bin

test: lint ## Lint, then the tests that need only Python
	@$(BIN)/python -m compileall -q services loadgen
	$(BIN)/pytest --numprocesses 2

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

test-slow: $(VENV)/installed-dev ## Whole data sets, and installs from a wheel and a git URL
	$(BIN)/pytest -m slow

test-compose: $(VENV)/installed-dev ## Build the image, start the containers and replay a trace
	$(BIN)/pytest -m compose

standins: install ## Base images and wheels for a machine with no registry
	PYTHON=$(BIN)/python deploy/build-standins.sh

lock: ## Pin the dependencies again; needs uv
	echo 'hatchling' | uv pip compile --quiet --universal --python-version 3.11 --no-header \
		--no-annotate pyproject.toml - --output-file requirements.lock
	uv pip compile --quiet --universal --python-version 3.11 --no-header \
		--no-annotate --extra dev --constraint requirements.lock pyproject.toml \
		| grep -vxFf requirements.lock > requirements-dev.lock

clean:
	rm -rf $(VENV) dist deploy/wheels/*.whl

$(VENV)/installed: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"fogcache needs Python 3.11 or later; name one with make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) --requirement requirements.lock
	$(PIP) --no-deps --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/installed-dev: $(VENV)/installed requirements-dev.lock
	$(PIP) --requirement requirements-dev.lock
	@$(COMPILE)
	@touch $@
