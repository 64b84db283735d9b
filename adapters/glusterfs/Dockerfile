# Themis passes BASE: themis-base:SUITE where scripts/setup.sh made it, else debian:SUITE-slim.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

# Themis itself needs only glusterd, gluster and glusterfs on the PATH. The other packages are for
# looking around in a node. The hooks serve Samba, Ganesha, SELinux and quotas, and only cost time.
# So does geo-replication: glusterd runs its gsyncd some thirty times at each start, if it is there.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      glusterfs-server glusterfs-client attr mount procps \
 && rm -rf /var/lib/apt/lists/* /var/lib/glusterd/hooks /usr/lib/*/glusterfs/gsyncd /usr/libexec/glusterfs/gsyncd
