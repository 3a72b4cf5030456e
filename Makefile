PYTHON ?= python3
BIN = .venv/bin
PARALLEL = -n auto --maxprocesses 4
SEEDS ?= 1 2 3
TESTS ?= tests

.PHONY: demo test test-quick test-seeds lint test-oldest validate benchmark references

demo: .venv/installed
	$(BIN)/coldens demo --overwrite

test: .venv/installed-test
	$(BIN)/pytest $(PARALLEL)

test-quick: .venv/installed-test
	$(BIN)/pytest $(PARALLEL) -m "not slow"

# Every seed runs, even after one has failed.
test-seeds: .venv/installed-test
	status=0; for seed in $(SEEDS); do $(BIN)/pytest $(PARALLEL) --reseed=$$seed $(TESTS) || status=1; done; exit $$status

# mypy needs the checkout under its installed name.
lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	folder=$$(mktemp -d) && ln -s "$(CURDIR)" "$$folder/coldens" && cd "$$folder" && \
	"$(CURDIR)/$(BIN)/mypy" --config-file coldens/pyproject.toml --explicit-package-bases \
		coldens/__init__.py coldens/pipeline coldens/kernels; status=$$?; rm -r "$$folder"; exit $$status

# Each ">=" in pyproject.toml becomes "==".
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[a-z][^"]*>=[0-9.]+' pyproject.toml | sed -E 's/"//; s/\[.*\]//; s/>=/==/' | grep -v setuptools \
		> .venv-oldest/pins.txt
	.venv-oldest/bin/pip install -q -c .venv-oldest/pins.txt -e '.[test]'
	.venv-oldest/bin/pytest $(PARALLEL)

# The generated parts of the manual, and the list of each method's kernels.
references: .venv/installed-test
	$(BIN)/python docs/update_reference.py
	PYTHONPATH=tests $(BIN)/python tests/project/kernel_needs.py

validate: .venv/installed-test
	for name in error_coverage varying_skies band_skies test_emcee; do \
		PYTHONPATH=tests $(BIN)/python tests/validation/$$name.py || exit 1; done

benchmark: .venv/installed-test
	for name in thin two_beams profiles non_lte bands tables scaling; do $(BIN)/python benchmarks/$$name.py || exit 1; done

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-test: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[test,lint]'
	touch .venv/installed $@
