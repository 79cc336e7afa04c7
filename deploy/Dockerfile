# Build from the repository's root: docker build -f deploy/Dockerfile -t tubepact .
FROM python:3.12-slim

# KubeRay's health probes use wget, and its job submission needs Ray's `default` extra.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY . /src
RUN pip install --no-cache-dir /src "ray[default]" && rm -rf /src

RUN useradd --create-home --uid 1000 tubepact
USER 1000
# With this file a head asks no cloud metadata service where it runs.
RUN echo '{}' > /home/tubepact/ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
WORKDIR /home/tubepact
CMD ["tubepact", "--help"]
