PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# Tests start many processes, which would each compile their imports again without bytecode.
# The idle threads of these libraries spin, on the core that the other worker needs.
# Left to find its plugins, pytest would rewrite the assertions in all of Hypothesis and Zarr.
PYTEST = PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OPENCV_FOR_THREADS_NUM=1 \
	OMP_WAIT_POLICY=passive $(1)/bin/pytest -q --disable-plugin-autoload $(PLUGINS)
PLUGINS ?= -p xdist.plugin -p _hypothesis_pytestplugin

# uv fetches these if they are not installed. The newest is the last that our libraries support.
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.14
TESTS ?= -n 2 --dist loadfile
# Extras within extras are named again, or their packages would not count as direct.
EXTRAS ?= dask,files,vision,vision-own-opencv
TOOLS ?= --editable ".[test]"
UV := $(BIN)/uv --quiet
# uv installs five times as fast as pip, which takes over if only it can reach the packages.
INSTALL = $(PIP_INSTALL) uv && $(UV) pip install --python $(BIN)/python $(1) || $(PIP_INSTALL) $(1)

KERNELS := CMakeLists.txt $(wildcard src/schatten/engine/kernels/cpp/*)
FOLDERS := $(sort $(dir $(shell find src -name "*.py")))
UNCOMPILED := --config-settings wheel.cmake=false
# With the environment's own tools, so that only what has changed is compiled again.
BUILD := SCHATTEN_STRICT=1 $(PIP_INSTALL) --no-build-isolation --no-deps

.PHONY: demo test sanitize versions versions-short lowest newest docs pictures bench

demo: $(VENV)/.has-vision
	$(BIN)/schatten demo --force

test: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(call PYTEST,$(VENV)) $(TESTS)

# Python is not built with the sanitizers, so their libraries are loaded ahead of it. For Linux and GCC.
sanitize: $(VENV)/.has-test
	$(BUILD) --config-settings build-dir=build/sanitize/objects --upgrade --target build/sanitize/site \
		--config-settings cmake.define.SCHATTEN_SANITIZE=ON .
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/sanitize/site:$$(echo $(VENV)/lib/*/site-packages) \
		$(BIN)/python -S -m pytest -q --capture=sys tests/engine/kernels -k "not compiler"

versions: lowest newest

versions-short: $(BIN)/uv
	$(MAKE) -j 2 versions EXTRAS=files,vision,vision-own-opencv \
		TOOLS="$(UNCOMPILED) pytest" PLUGINS= TESTS="--noconftest tests/test_libraries.py"

lowest: $(BIN)/uv
	$(UV) venv --clear --python $(OLDEST_PYTHON) build/$@
	$(UV) pip install --python build/$@ --resolution lowest-direct $(UNCOMPILED) \
		--editable ".[$(EXTRAS)]"
	$(BIN)/uv pip freeze --python build/$@ --exclude-editable > build/$@/held.txt
	$(UV) pip install --python build/$@ --constraint build/$@/held.txt $(TOOLS)
	$(call PYTEST,build/$@) $(TESTS)

newest: $(BIN)/uv
	$(UV) venv --clear --python $(NEWEST_PYTHON) build/$@
	$(UV) pip install --python build/$@ --upgrade --editable ".[$(EXTRAS)]" $(TOOLS)
	$(call PYTEST,build/$@) $(TESTS)

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/site/index.html"

pictures: $(VENV)/.has-test
	$(BIN)/python -m manual.pictures

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(PIP_INSTALL) uv

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.has-%: pyproject.toml $(KERNELS) | $(BIN)/python
	$(call INSTALL,--editable ".[$*]")
	touch $@

$(VENV)/.has-test-tools: pyproject.toml | $(BIN)/python
	$(call INSTALL,$(UNCOMPILED) --editable ".[test]")
	touch $@

# An editable install lists the modules, so it is renewed when a folder gains or loses one.
$(VENV)/.has-test: $(VENV)/.has-test-tools $(KERNELS) $(FOLDERS)
	$(BUILD) --config-settings build-dir=$(VENV)/kernels --editable .
	touch $@
