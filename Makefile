# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4
BUILD_INPUTS := pyproject.toml setup.py $(shell find occnet -name '*.[ch]')

.PHONY: demo test long-test soak lint wheel root-test install-test image compose-test portability-test sanitize fuzz bench clean

demo: .venv/run.stamp
	@$(BIN)/occnet demo

test: .venv/dev.stamp
	@$(PYTEST)

# The long statistical runs, and the further cases of costly tests.
long-test: .venv/dev.stamp
	@$(PYTEST) -m 'long and not root'

# All of both, with every statistical run at full length. It takes hours.
soak: .venv/dev.stamp
	@$(PYTEST) --soak

# An sdist, and from that a wheel for any Python from 3.11 on, in dist/.
# Python's own linker flags may name folders of this machine, so they are left out.
wheel: .venv/wheel.stamp
	rm -rf dist build/wheel
	LDSHARED="$(CC) -shared" $(BIN)/python -m build --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --strip --wheel-dir dist build/wheel/*.whl
	mv build/wheel/*.tar.gz dist

lint: .venv/dev.stamp
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# As root, with the Debian packages that .ci/run lists.
root-test: .venv/dev.stamp
	$(BIN)/pytest -m root

install-test: .venv/dev.stamp
	$(BIN)/pytest -m install --timeout 1800

image: .venv/run.stamp
	$(BIN)/python -m tools.image $(IMAGE_FLAGS)

# With a Docker engine and Compose. As root, if no base image can be pulled: it then installs debootstrap.
compose-test: .venv/dev.stamp image
	$(BIN)/pytest -m compose --timeout 1800 --numprocesses 2

# On Debian for x86-64, with qemu-user and cross compilers; it names those that are missing.
portability-test: .venv/dev.stamp
	$(BIN)/python -m tools.portability $(PORTABILITY)

sanitize: .venv/dev.stamp
	$(BIN)/python -m tools.sanitize

fuzz: .venv/fuzz.stamp
	$(BIN)/python -m tools.fuzz $(FUZZ)

# As root, with the Debian packages that docs/benchmarks.md lists. For a few minutes: BENCH="peers --quick"
bench: .venv/bench.stamp
	$(BIN)/python -m tools.bench $(or $(BENCH),peers)
	$(if $(BENCH),,$(BIN)/python -m tools.bench savings)

clean:
	rm -rf .venv build dist occnet.egg-info occnet/*/*.so occnet/*/*/*.so

# Debian's Python cannot put pip into a venv without python3-venv, but its own pip can.
$(BIN)/pip:
	@$(PYTHON) -m venv .venv >/dev/null 2>&1 \
		|| { $(PYTHON) -m venv --without-pip .venv && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; } \
		|| { echo "occnet needs Python 3.11 or later, with venv or pip (Debian: apt install python3-venv)"; exit 1; }

# An editable install compiles no bytecode, and start-up time matters.
.venv/%.stamp: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Setting up .venv, which can take a minute."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.$(if $(filter run,$*),,[$*])'
	@$(BIN)/python -m compileall -q occnet
	@touch $@ .venv/run.stamp
