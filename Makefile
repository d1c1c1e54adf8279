PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The workers share two cores, which BLAS threads would only fight over.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-exhaustive test-versions lint docs bench figures

demo: $(VENV)/has-demo
	$(BIN)/python -m jorka demo

test: $(VENV)/has-test
	$(PYTEST) -m "not exhaustive"

test-exhaustive: $(VENV)/has-test
	$(PYTEST) -m exhaustive

# The oldest JAX, Colab's, and the newest. Each gets its own environment, in build/.
JAX_VERSIONS ?= 0.7.2 0.11 newest

test-versions: $(addprefix test-jax-,$(JAX_VERSIONS))

test-jax-%:
	$(PYTHON) -m venv build/jax-$*
	build/jax-$*/bin/python -m pip install --quiet --upgrade --editable ".[test]" \
		$(if $(filter newest,$*),jax jaxlib,"jax==$*.*" "jaxlib==$*.*")
	$(subst $(BIN),build/jax-$*/bin,$(PYTEST))

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	rm -rf docs/reference
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/speed.py

figures: $(VENV)/has-bench
	$(BIN)/python benchmarks/figures.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
