# Themis passes BASE: themis-base:SUITE where scripts/setup.sh made it, else debian:SUITE-slim.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

# Themis itself needs only glusterd, gluster and glusterfs on the PATH. The other packages are for
# looking around in a node. The hooks serve Samba, Ganesha, SELinux and quotas, and only cost time.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      glusterfs-server glusterfs-client attr mount procps \
 && rm -rf /var/lib/apt/lists/* /var/lib/glusterd/hooks
