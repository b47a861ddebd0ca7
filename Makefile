PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint setup system tools long-tools clean

demo: setup
	$(BIN)/perfsift demo

test: setup tools
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-long: long-tools
	$(BIN)/pytest -m long

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: $(VENV)/installed

system:
	@sh scripts/install-system-packages.sh $(PYTHON)

tools: setup
	@sh scripts/install-test-tools.sh $(BIN)/python
	@sh scripts/install-kernels.sh $(BIN)/python

long-tools: tools
	@sh scripts/install-kernels.sh $(BIN)/python long
	@sh scripts/install-test-tools.sh $(BIN)/python long

$(VENV)/installed: pyproject.toml | system
	@echo "Installing perfsift and its Python dependencies into $(VENV)"
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@

clean:
	rm -rf $(VENV) .tools dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
