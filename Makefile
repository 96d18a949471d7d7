# Each target sets up what it needs; scripts/environment.sh says how.
RUN = sh scripts/run.sh
RANKS ?= 1
# MPICH spins while it waits, which is slow when ranks outnumber cores.
YIELD = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=200

.PHONY: demo test test-one-rank test-ranks lint bench
.NOTPARALLEL:

demo:
	$(YIELD) $(RUN) "" mpirun -n $(RANKS) python3 demos/elliptic.py $(ARGS)

test: test-one-rank test-ranks

test-one-rank:
	$(RUN) test python3 -m pytest -m "not launcher" $(ARGS)

test-ranks:
	$(YIELD) $(RUN) test python3 -m pytest -m launcher $(ARGS)
	$(YIELD) $(RUN) test mpirun -n 3 python3 -m pytest -m "not driver" -p no:cacheprovider --capture=sys $(ARGS)

lint:
	$(RUN) test,lint python3 -m ruff check .
	$(RUN) test,lint python3 -m ruff format --check .
	$(RUN) test,lint python3 -m mypy

bench:
	$(RUN) "" sh benchmarks/install_peers.sh
	$(RUN) "" python3 benchmarks/compare.py $(ARGS)
