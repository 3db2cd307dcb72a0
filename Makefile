# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
PYTEST = .venv-test/bin/pytest -q -n auto --maxprocesses 8 --dist worksteal $(PYTEST_FLAGS)

.PHONY: demo docs test test-extended test-all benchmarks clean

demo: .venv-examples/installed
	.venv-examples/bin/python examples/logistic_path.py

docs: .venv-docs/installed
	rm -rf build/html
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning docs build/html
	@echo "The manual is at build/html/index.html"

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	$(PYTEST)

test-extended: .venv-test/installed
	$(PYTEST) --extended
	$(PYTEST) --as-shipped tests/engine/cpu/test_fusion.py

test-all: test test-extended

benchmarks: .venv-benchmarks/installed
	.venv-benchmarks/bin/python -m benchmarks

.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-* build dist .pytest_cache docs/gallery docs/reference
