# Each target sets up what it needs; scripts/environment.sh says how.
RUN = sh scripts/run.sh
RANKS ?= 1
# MPICH spins while it waits, which is slow when ranks outnumber cores.
YIELD = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=200
WORKERS ?= auto

# pytest ends with 5 if it has no test to run. ARGS may cause that in a pass, but not in all.
WITH_ARGS = $(if $(ARGS),$(ARGS) || [ $$? = 5 ])
on_one_rank = $(RUN) test python3 -m pytest -n $(WORKERS) --maxprocesses 8 \
	-m "not launcher $(1)" $(2) $(WITH_ARGS)
on_ranks = $(YIELD) $(RUN) test mpirun -n $(1) python3 -m pytest -m "not driver and $(2)" \
	-p no:cacheprovider --capture=sys $(3) $(WITH_ARGS)
launchers = $(YIELD) $(RUN) test python3 -m pytest -m launcher $(WITH_ARGS)
# Three ranks crawl on two cores, so that the long pass has two. It runs in parts, because one
# process would run out of MPICH's communicators after about 700 tests.
long_pass = for part in 1 2 3; do \
	{ $(call on_ranks,2,not three_ranks,--part $$part/3); } || exit; done

.PHONY: demo test test-all test-one-rank test-ranks any-test lint bench
.NOTPARALLEL:

demo:
	$(YIELD) $(RUN) "" mpirun -n $(RANKS) python3 demos/elliptic.py $(ARGS)

SELECTED = quick and not launcher
test-all: SELECTED =
test-one-rank: SELECTED = not launcher
test-ranks: SELECTED = launcher or not driver
any-test:
	$(if $(ARGS),$(RUN) test python3 -m pytest --collect-only -qq -m "$(SELECTED)" $(ARGS) || \
		{ [ $$? != 5 ] || echo "ARGS selects no test$(if $(SELECTED), here; try make test-all)."; \
		exit 1; })

test: any-test
	$(call on_one_rank,and quick,$(if $(ARGS),,--public-names))
	$(call on_ranks,3,quick and three_ranks)

test-all: test
	$(call on_one_rank,and not quick)
	$(launchers)
	$(call on_ranks,3,not quick and three_ranks)
	$(long_pass)

# The same tests as test-all, divided by the number of ranks instead.
test-one-rank: any-test
	$(call on_one_rank)

test-ranks: any-test
	$(launchers)
	$(call on_ranks,3,three_ranks)
	$(long_pass)

lint:
	$(RUN) test,lint python3 -m ruff check .
	$(RUN) test,lint python3 -m ruff format --check .
	$(RUN) test,lint python3 -m mypy
	$(RUN) test,lint lint-imports --no-logo

bench:
	$(RUN) "" sh benchmarks/install_peers.sh
	$(RUN) "" python3 benchmarks/compare.py $(ARGS)
