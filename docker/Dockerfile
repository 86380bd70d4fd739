# fetiocp with DOLFINx, MPI and off-screen rendering, for linux/amd64. Build from the checkout:
#   docker build -t fetiocp -f docker/Dockerfile .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler stays: forms and kernels are compiled at first use. VTK draws through OSMesa, and
# Gmsh links the libraries of the last line.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates python3 python3-venv python3-dev gcc libc6-dev \
        libosmesa6 libgl1 \
        libglu1-mesa libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1 \
    && rm -rf /var/lib/apt/lists/*

# Any uid may run the image, so any may write to the home, the cache and the working folder.
RUN useradd --uid 1000 --user-group --create-home fetiocp \
    && mkdir /cache /work \
    && chmod 1777 /home/fetiocp /cache /work

COPY . /usr/src/fetiocp
RUN python3 -m venv /opt/fetiocp \
    && /opt/fetiocp/bin/pip install --no-cache-dir \
        --constraint /usr/src/fetiocp/constraints.txt "/usr/src/fetiocp[dolfinx]" \
    && install -m 755 /usr/src/fetiocp/docker/entrypoint.sh /usr/local/bin/entrypoint

ENV PATH=/opt/fetiocp/bin:$PATH \
    HOME=/home/fetiocp \
    USER=fetiocp \
    FETIOCP_CACHES=/cache \
    PYTHONUNBUFFERED=1
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["entrypoint"]
CMD ["fetiocp", "demo"]
