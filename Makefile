PYTHON ?= python3
BIN := .venv/bin
TORCH ?= torch==2.13.0
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu

.PHONY: run test test-lowest lint docs

run: .venv-run/ready
	$(if $(ARGS),.venv-run/bin/fedpd $(ARGS),.venv-run/bin/python experiments/tour.py)

# The tests start many processes. Compiled once here, fedpd loads quickly even where Python may not write bytecode.
# Three workers suit two cores, since tests of links and signals spend time waiting.
test: .venv/ready
	$(BIN)/python -m compileall -q fedpd
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

# The tests with every dependency at the lower bound that pyproject.toml states. Needs Python 3.11.
test-lowest: .venv-lowest/ready
	.venv-lowest/bin/pytest -n 2 $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual and the API reference, in site/. A broken link is an error.
docs: .venv/ready
	$(BIN)/mkdocs build

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# No extras, and the CPU build of torch: PyPI's brings several GB of CUDA libraries on Linux. pip prefers the CPU
# build only among those of one version, so that is named.
.venv-run/ready: pyproject.toml
	$(PYTHON) -m venv .venv-run
	.venv-run/bin/pip install --quiet --no-deps --retries 0 --extra-index-url $(TORCH_INDEX) $(TORCH)
	.venv-run/bin/pip install --quiet --editable .
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/bounds.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/bounds.txt --editable ".[dev]"
	touch $@
