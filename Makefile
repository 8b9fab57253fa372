# Every target makes its own environment in .venv or .venv-oldest, with MPI. Only Python 3.11 or later is needed.

PYTHON ?= python3
RANKS ?= 2
OUT ?= out

BIN := .venv/bin
RUN := $(BIN)/mpiexec -n $(RANKS) $(BIN)/mcsim run

.PHONY: install demo test test-quick lint docs oldest benchmark paper paper-quick

install: .venv/installed

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[mpich,dev,docs]"
	$(BIN)/python -m compileall -q mcsim
	@# A small campaign compiles the kernels, which the first real one would otherwise wait for.
	$(BIN)/mcsim run jobs/warm_up.toml --quiet -o .venv/warm-up >/dev/null
	rm -r .venv/warm-up
	touch $@

demo: install
	$(RUN) jobs/demo.toml -o $(OUT)/demo
	@printf '\nThe report is '; $(BIN)/mcsim report $(OUT)/demo

test: install
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

# The tests that take under a minute on two cores. Run `make test` before you publish a change.
QUICK_TESTS := tests/verdicts tests/filters tests/io tests/observation tests/sphere tests/cli \
	tests/campaign/test_settings.py tests/estimators/test_dipole.py tests/test_cache.py tests/test_layers.py \
	--ignore tests/io/test_public_data.py --ignore tests/observation/test_noise.py

test-quick: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(QUICK_TESTS)

# Every warning is an error, so a broken link or anchor fails the build.
docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/manual
	@echo "The manual is build/manual/index.html"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A small campaign with the oldest release that setup.cfg allows of each dependency.
oldest: .venv-oldest/installed
	PATH="$(CURDIR)/.venv-oldest/bin:$$PATH" NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/kernels" .ci/oldest/run

.venv-oldest/installed: setup.cfg .ci/oldest/requirements.py
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/oldest/requirements.py > .venv-oldest/requirements.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile -r .venv-oldest/requirements.txt --editable .
	touch $@

# On a machine with a GPU, JAX needs its CUDA libraries, which take a few GB.
benchmark: install
	$(if $(wildcard /dev/nvidia[0-9]*),$(BIN)/python -m pip install --quiet "jax[cuda12]")
	$(BIN)/python analysis/benchmarks/benchmark.py $(BENCHMARKS)

# Both paper targets can be stopped at any point. Run the target again to resume it.
paper: PAPER := $(OUT)/paper
paper-quick: PAPER := $(OUT)/paper-quick
paper-quick: MANY := -n 3000
paper-quick: FINE := -n 300 --set sky.nside=64 --set sky.lmax=151 --set sky.beam_fwhm_arcmin=120
paper paper-quick: install
	$(RUN) jobs/paper/noise_free.toml -o $(PAPER)/noise_free $(MANY)
	$(RUN) jobs/paper/many_holes.toml -o $(PAPER)/many_holes $(MANY)
	$(RUN) jobs/paper/noisy.toml -o $(PAPER)/noisy $(MANY)
	$(RUN) jobs/paper/low_ell.toml -o $(PAPER)/low_ell $(MANY)
	$(RUN) jobs/paper/planck_like.toml -o $(PAPER)/planck_like $(FINE)
	$(BIN)/python analysis/paper/figures.py $(PAPER)
	$(BIN)/python analysis/paper/claims.py $(PAPER)
