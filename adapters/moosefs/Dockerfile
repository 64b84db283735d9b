# Themis passes BASE: themis-base:SUITE where scripts/setup.sh made it, else debian:SUITE-slim.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      moosefs-master moosefs-chunkserver moosefs-client moosefs-cli procps \
 && rm -rf /var/lib/apt/lists/*

COPY mfs /usr/local/bin/
