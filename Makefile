PYTHON ?= python3
BIN := .venv/bin
# The tests start many processes, and without stored bytecode each would compile the package anew.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile
DEMO_OUT ?= demo-output
IMAGE ?= bids_qmri:latest

.PHONY: demo demo-lowest test test-slow lint docs constraints image test-image boutiques

demo: .venv/installed
	$(BIN)/bids_qmri demo $(DEMO_OUT)

# The demo, a group model and ANTs in an environment of their own, with every direct dependency at its lower bound.
demo-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) container/requirements.py --lowest > .venv-lowest/requirements.txt
	.venv-lowest/bin/pip install --quiet -r .venv-lowest/requirements.txt .
	.venv-lowest/bin/bids_qmri demo .venv-lowest/demo --subjects 4 --voxel 3
	printf 'participant_id\tgroup\nsub-01\ta\nsub-02\ta\nsub-03\tb\nsub-04\tb\n' > .venv-lowest/demo/raw/participants.tsv
	.venv-lowest/bin/bids_qmri .venv-lowest/demo/raw .venv-lowest/demo/derivatives group --output-resolution 3 \
		--model group --test group --permutations 20
	.venv-lowest/bin/bids_qmri .venv-lowest/demo/raw .venv-lowest/ants participant --participant-label 01 --registration ants

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# The slower tests: whole heads through both levels, ANTs, killed runs, the viewer's page and the manual's examples.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a searchable site that needs no network. Any warning, such as a broken link, fails it.
docs: .venv/installed-dev
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/docs

# Builds the last commit with buildah. OFFLINE=1 pulls no base image: see docs/container.md.
image:
	container/build.sh $(IMAGE)

test-image: image
	container/check.sh $(IMAGE)

boutiques: .venv/installed
	$(BIN)/python container/describe.py > container/boutiques.json

# Pins whatever the environment holds now.
constraints: .venv/installed-dev
	$(BIN)/pip list --format=freeze --exclude bids_qmri --exclude pip --exclude setuptools > constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt bids_qmri/__init__.py | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[view]"
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt bids_qmri/__init__.py | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
