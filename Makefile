PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# Without bytecode, each child process of the tests would spend seconds importing JAX.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all lint check gpu docs figures bench paper notebooks clean

demo: $(VENV)/.core
	mkdir -p build
	$(BIN)/python -m jaxscout double_banana --plot build/demo.png

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxscout

check: $(VENV)/.dev
	$(BIN)/python -m benchmarks.check $(ARGS)

# A machine with a GPU has its own JAX, and may have no network.
gpu:
	if $(PYTHON) -c 'import jax, numpyro, optax' 2>/dev/null; then $(PYTHON) -m benchmarks.gpu $(ARGS); \
	else $(MAKE) $(VENV)/.dev && $(BIN)/python -m benchmarks.gpu $(ARGS); fi

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -E --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site

figures: $(VENV)/.dev
	$(BIN)/python -m benchmarks.figures

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/.dev
	$(BIN)/python -m benchmarks.paper $(ARGS)

notebooks: $(VENV)/.dev
	$(BIN)/python -m notebooks.run $(ARGS)

clean:
	rm -rf $(VENV) build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# uv installs in seconds; pip takes over where only it knows the way to a package index.
install = ($(BIN)/python -m pip install -q uv && $(BIN)/uv pip install -q --python $(BIN)/python -e '$(1)') \
	|| $(BIN)/python -m pip install -q -e '$(1)'

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(call install,.)
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(call install,.[dev])
	touch $@ $(VENV)/.core
