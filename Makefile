PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile

.PHONY: demo test docs pictures bench

demo: $(VENV)/.has-vision
	$(BIN)/schatten demo --force

# Tests start many processes, which would each compile their imports again without bytecode.
test: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 2 --dist loadfile

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/site/index.html"

pictures: $(VENV)/.has-all
	$(BIN)/python -m manual.pictures

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
# uv installs five times as fast as pip, which takes over if only it can reach the packages.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(PIP_INSTALL) uv && $(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" \
		|| $(PIP_INSTALL) --editable ".[$*]"
	touch $@
