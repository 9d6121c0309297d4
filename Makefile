PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint types bench

demo: .venv/.demo
	$(BIN)/betaform run cases/bridge.toml

test: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# mypy needs the real package name, so the checkout is linked as `betaform`.
types: .venv/.test
	@link=$$(mktemp -d) && ln -s "$(CURDIR)" "$$link/betaform" && cd "$$link" && \
	MYPYPATH="$$link" "$(CURDIR)/$(BIN)/mypy" --config-file betaform/pyproject.toml \
		--cache-dir "$(CURDIR)/.mypy_cache"; status=$$?; rm -r "$$link"; exit $$status

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
