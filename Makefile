# Each target sets up what it needs; scripts/environment.sh says how.
RUN = sh scripts/run.sh
RANKS ?= 1
# MPICH spins while it waits, which is slow when ranks outnumber cores.
YIELD = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=200
WORKERS ?= auto

# pytest ends with 5 if it has no test to run. ARGS may cause that in a pass, but not in all.
WITH_ARGS = $(if $(ARGS),$(ARGS) || [ $$? = 5 ])
on_one_rank = $(RUN) test python3 -m pytest -n $(WORKERS) --maxprocesses 8 -m "$(1)" $(WITH_ARGS)
on_three_ranks = $(YIELD) $(RUN) test mpirun -n 3 python3 -m pytest -m "$(1)" \
	-p no:cacheprovider --capture=sys $(2) $(WITH_ARGS)
launchers = $(YIELD) $(RUN) test python3 -m pytest -m launcher $(WITH_ARGS)

.PHONY: demo test test-all test-one-rank test-ranks any-test lint bench
.NOTPARALLEL:

demo:
	$(YIELD) $(RUN) "" mpirun -n $(RANKS) python3 demos/elliptic.py $(ARGS)

any-test:
	$(if $(ARGS),$(RUN) test python3 -m pytest --collect-only -qq $(ARGS))

test: any-test
	$(call on_one_rank,not launcher and not slow)
	$(call on_three_ranks,not driver and short_pass)

# After the quick tests, all that they leave out. LONG_PASS may name the folders for three ranks.
test-all: test
	$(call on_one_rank,not launcher and slow)
	$(launchers)
	$(call on_three_ranks,not driver and not short_pass,$(LONG_PASS))

# The same tests as test-all, divided by the number of ranks instead.
test-one-rank: any-test
	$(call on_one_rank,not launcher)

test-ranks: any-test
	$(launchers)
	$(call on_three_ranks,not driver)

lint:
	$(RUN) test,lint python3 -m ruff check .
	$(RUN) test,lint python3 -m ruff format --check .
	$(RUN) test,lint python3 -m mypy
	$(RUN) test,lint lint-imports --no-logo

bench:
	$(RUN) "" sh benchmarks/install_peers.sh
	$(RUN) "" python3 benchmarks/compare.py $(ARGS)
