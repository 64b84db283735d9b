# Themis passes BASE: themis-base:SUITE where scripts/setup.sh made it, else debian:SUITE-slim.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      moosefs-master moosefs-chunkserver moosefs-client moosefs-cli procps tcc libc6-dev \
 && rm -rf /var/lib/apt/lists/*

# mfscli is asked again and again, and spends most of its time being compiled.
RUN python3 -c 'import py_compile; py_compile.compile("/usr/bin/mfscli", "/usr/local/lib/mfscli.pyc", doraise=True)'

COPY quicken.c /tmp/
RUN tcc -shared -o /usr/local/lib/quicken.so /tmp/quicken.c

COPY mfs /usr/local/bin/
