# Build from the top of the checkout: docker build -f docker/Dockerfile -t dolfinx-regls .
ARG BASE=debian:trixie
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        gcc git libopenblas0-pthread make python-is-python3 python3-dev \
        python3-dolfinx python3-dolfinx-real python3-hypothesis python3-matplotlib \
        python3-openpyxl python3-pip python3-pytest python3-pytest-timeout python3-pytest-xdist \
        python3-scipy python3-setuptools python3-tqdm \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/dolfinx-regls
RUN python3 -m pip install --break-system-packages --root-user-action=ignore \
        --no-deps --no-build-isolation --no-index /opt/dolfinx-regls \
    && rm -rf /opt/dolfinx-regls/build /opt/dolfinx-regls/*.egg-info \
    && useradd --create-home --uid 1000 regls \
    && install -d -o regls -g regls -m 1777 /work \
    && chmod 1777 /home/regls \
    && ln -s /opt/dolfinx-regls/demos /work/demos

# One thread a rank; Open MPI on shared memory, with more ranks than cores allowed.
# The fixed HOME gives the form cache a place under any --user.
ENV OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    SCOTCH_PTHREAD_NUMBER=1 \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    HOME=/home/regls
USER regls
WORKDIR /work
CMD ["python3", "/opt/dolfinx-regls/demos/elliptic.py"]
