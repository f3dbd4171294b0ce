PYTHON ?= python3
PREFIX ?= /opt/opecd
BIN := .venv/bin
TOOLS := .venv/.development tests/servers/node_modules
# Most tests wait for a daemon or a server part of the time, so there are more workers than cores.
PARALLEL := -n 4 --dist worksteal
NEWER_PYTHONS := 3.13 3.14
# What a new Python is most likely to break: processes, threads, sockets, SQLite and imports.
CORE_TESTS := $(addprefix tests/, client config device net scheduler service store \
  cli/test_commands.py engine/test_whole_system.py watch/test_changing.py watch/test_recipes.py \
  test_libraries.py test_start_up.py)
# numpy would start a thread for each core in every process that a test starts.
export OPENBLAS_NUM_THREADS := 1
# Many containers set this, and each of those processes would compile opecd anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-servers test-vm test-arm test-long test-lowest test-newer soak soak-real bench lint deb install

demo: .venv/.runtime
	$(BIN)/opecd demo

test: $(TOOLS)
	$(BIN)/pytest $(PARALLEL) $(ARGS)

test-slow: $(TOOLS)
	$(BIN)/pytest $(PARALLEL) -m 'slow and not servers' $(ARGS)

test-servers: $(TOOLS) .venv/.servers build/conda/bin/garage
	$(BIN)/pytest $(PARALLEL) -m servers $(ARGS)

# Each file shares one guest among its tests.
test-vm: $(TOOLS)
	$(BIN)/pytest -n 2 --dist loadfile -m 'vm and not long' tests/vm $(ARGS)

test-arm: .venv/.development
	$(BIN)/pytest -m arm tests/vm $(ARGS)

test-long: $(TOOLS)
	$(BIN)/pytest -m long $(ARGS)

test-lowest: build/lowest/.made tests/servers/node_modules
	build/lowest/bin/pytest $(PARALLEL) $(ARGS)

test-newer: $(NEWER_PYTHONS:%=build/python-%/.made) tests/servers/node_modules
	for version in $(NEWER_PYTHONS); do \
	  build/python-$$version/bin/pytest $(PARALLEL) $(CORE_TESTS) $(ARGS) || exit; \
	done

soak: .venv/.development
	$(BIN)/python -m tests.soak $(ARGS)

soak-real: .venv/.development
	$(BIN)/python -m tests.real_soak $(ARGS)

bench: $(TOOLS)
	$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

deb: | $(BIN)/pip
	$(BIN)/python deb/build.py dist

# With the system's Python and outside any home folder, so that the service's user can run it.
install:
	umask 022 && /usr/bin/python3 -m venv $(PREFIX) && $(PREFIX)/bin/pip install --quiet .
	ln -sf $(PREFIX)/bin/opecd /usr/local/bin/opecd
	install -d /usr/local/share/bash-completion/completions
	$(PREFIX)/bin/opecd completion bash > /usr/local/share/bash-completion/completions/opecd

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.development: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@

.venv/.servers: pyproject.toml | .venv/.development
	$(BIN)/pip install --quiet --editable '.[dev-servers]'
	@touch $@

# Without micromamba the tests of these two are skipped, and say what they need.
build/conda/bin/garage:
	-micromamba create --yes --quiet --prefix $(CURDIR)/build/conda --channel conda-forge minio-server garage

# What users install is held to its lowest version; the tests' own tools are not.
build/lowest/.made: pyproject.toml | .venv/.development
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --resolution lowest-direct --no-deps \
	  --extra sftp --extra plot --extra bounds pyproject.toml --output-file $(@D)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(@D) --constraint $(@D)/lowest.txt --editable '.[dev]'
	@touch $@

build/python-%/.made: pyproject.toml | .venv/.development
	rm -rf $(@D)
	micromamba create --yes --quiet --prefix $(CURDIR)/$(@D) --override-channels --channel conda-forge python=$*
	$(BIN)/uv pip install --quiet --python $(@D)/bin/python --editable '.[dev]'
	@touch $@

tests/servers/node_modules: tests/servers/package.json | .venv/.development
	cd tests/servers && PATH="$(CURDIR)/$(BIN):$$PATH" npm install --loglevel=error --no-package-lock --no-audit --no-fund --no-update-notifier
	@touch $@
