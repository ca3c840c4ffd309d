# oed on Debian 13, with Debian's own DOLFINx and Open MPI. See docs/clusters.md.
ARG BASE=debian:13-slim

FROM ${BASE}
COPY docker/packages.txt /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive xargs -a /tmp/packages.txt apt-get install -y --no-install-recommends \
    && rm -rf /var/lib/apt/lists/* /tmp/packages.txt \
    && useradd --create-home --uid 1000 oed \
    && install -d -o oed /work
# Apptainer mounts the user's home, whose Python packages must stay out. Open MPI is kept from
# looking for ssh and for a fabric, and from counting a container's cores.
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONNOUSERSITE=1 \
    PYTHONPATH= \
    OMPI_MCA_pml=ob1 \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_plm_ssh_agent=false \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

COPY . /opt/oed
RUN python3 -m venv --system-site-packages /opt/venv \
    && pip install --no-index --no-build-isolation /opt/oed
USER oed
WORKDIR /work
CMD ["oed", "--help"]
