# The image of every node. From the root of the checkout:
#   docker build -f cluster/Dockerfile -t scapi .
#   docker build -f cluster/Dockerfile -t scapi:gpu --build-arg TORCH=cuda .
FROM python:3.12-slim-bookworm

# KubeRay's probes use wget, and the cluster launcher uses rsync.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

# PyTorch's ordinary Linux build brings its own CUDA libraries, so a GPU host needs only the NVIDIA driver.
ARG TORCH=cpu
COPY constraints.txt /opt/scapi/
# hadolint ignore=DL3013
RUN case "$TORCH" in \
        cpu) pip install --no-cache-dir -c /opt/scapi/constraints.txt --index-url https://download.pytorch.org/whl/cpu torch ;; \
        cuda) pip install --no-cache-dir -c /opt/scapi/constraints.txt torch ;; \
        *) echo "TORCH must be cpu or cuda" >&2; exit 1 ;; \
    esac

COPY pyproject.toml README.md /opt/scapi/
COPY scapi /opt/scapi/scapi
RUN pip install --no-cache-dir -c /opt/scapi/constraints.txt /opt/scapi \
    && useradd --create-home --uid 1000 ray

USER 1000
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true NVIDIA_DRIVER_CAPABILITIES=compute,utility
CMD ["scapi", "--help"]
