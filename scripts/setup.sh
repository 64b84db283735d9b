#!/usr/bin/env bash
# Prepares a Debian or Ubuntu machine for the container targets. Safe to run twice.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: scripts/setup.sh [--no-images | SUITE...]

Installs and starts Docker if no engine answers. Then makes the image themis-base:SUITE from
Debian's packages for each SUITE (bullseye, bookworm, trixie; default bookworm), so that Themis
needs no image registry. If that fails, or with --no-images, debian:SUITE-slim is pulled instead.

Asks for root through sudo where it must. A user who cannot reach the engine is added to the
docker group, which is as powerful as root.

DEBIAN_MIRROR names the package mirror for the images (default: mmdebstrap's).
USAGE
}

say() { echo "setup: $*" >&2; }
die() { say "$*"; exit 3; }

as_root() {
  if [ "$(id -u)" -eq 0 ]; then "$@"
  elif command -v sudo >/dev/null; then sudo "$@"
  else die "'$1' needs root, and sudo is not installed: run this script as root"
  fi
}

lists_updated=false
install() {
  command -v apt-get >/dev/null || die "not Debian or Ubuntu: install $* yourself, then run this again"
  say "installing $*"
  if ! $lists_updated; then
    # One broken third-party source must not stop us; a missing package fails below.
    as_root apt-get update -qq || say "apt-get update failed; trying the lists at hand"
    lists_updated=true
  fi
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --no-install-recommends "$@" >/dev/null
}

installed() { [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }
answers() { timeout 20 docker version >/dev/null 2>&1; }
answers_root() { as_root timeout 20 docker version >/dev/null 2>&1; }

# After a hard stop the pid files outlive their daemons, and their numbers may be reused.
drop_stale_pid_file() {
  local file=$1 name=$2 pid
  pid=$(as_root cat "$file" 2>/dev/null) || return 0
  if [ "$(cat "/proc/$pid/comm" 2>/dev/null)" != "$name" ] ||
    grep -q '^State:.*zombie' "/proc/$pid/status" 2>/dev/null; then
    as_root rm -f "$file"
  fi
}

start_engine() {
  local log=/var/log/dockerd.log
  if [ -d /run/systemd/system ]; then
    log="journalctl -u docker"
    as_root systemctl start docker
  else
    drop_stale_pid_file /var/run/docker.pid dockerd
    drop_stale_pid_file /var/run/docker/containerd/containerd.pid containerd
    if [ ! -e /var/run/docker.pid ]; then
      say "starting dockerd (no init system here; its log is $log)"
      # shellcheck disable=SC2016 # The inner shell expands them.
      as_root sh -c 'PATH=$PATH:/usr/sbin:/sbin setsid -f dockerd </dev/null >>"$1" 2>&1' sh "$log"
    fi
  fi
  for _ in $(seq 90); do
    answers_root && return
    sleep 1
  done
  die "Docker did not start in 90 s: see $log"
}

grant_access() {
  local user
  user=$(id -un)
  say "adding $user to the docker group"
  as_root usermod -aG docker "$user"
  # The group counts from the next login; the ACL covers this one.
  command -v setfacl >/dev/null || install acl
  as_root setfacl -m "user:$user:rw" /var/run/docker.sock
}

ensure_engine() {
  answers && return
  [ -z "${DOCKER_HOST:-}" ] || die "no engine answers at DOCKER_HOST=$DOCKER_HOST: start it, or unset the variable"
  local context
  context=$(docker context show 2>/dev/null) || context=default
  [ "$context" = default ] || die "no engine answers in the Docker context $context: start it, or run 'docker context use default'"
  if ! PATH=$PATH:/usr/sbin:/sbin command -v dockerd >/dev/null; then
    # Docker refuses to start containers on an AppArmor kernel that lacks the parser.
    install docker.io iptables apparmor
  fi
  # From trixie on, the client is a package of its own.
  command -v docker >/dev/null || install docker-cli
  answers_root || start_engine
  answers || [ "$(id -u)" -eq 0 ] || grant_access
  answers || die "Docker runs, but does not answer $(id -un): try 'docker version'"
}

make_base_image() {
  local suite=$1 image=themis-base:$1
  if docker image inspect "$image" >/dev/null 2>&1; then
    say "$image is there"
    return
  fi
  command -v mmdebstrap >/dev/null || install mmdebstrap
  installed debian-archive-keyring || install debian-archive-keyring
  say "making $image from Debian's packages (about a minute)"
  # Naming a mirror keeps mmdebstrap to the suite's main archive: the security archive of an old
  # suite lists packages that it no longer serves.
  if as_root mmdebstrap --quiet --variant=apt --format=tar \
    --keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
    "$suite" - "${DEBIAN_MIRROR:-http://deb.debian.org/debian}" >"$scratch/base.tar"; then
    docker import "$scratch/base.tar" "$image" >/dev/null
  else
    # The keyring of Ubuntu 22.04, for one, is too old to verify the suite.
    say "mmdebstrap could not make $suite: pulling debian:$suite-slim instead"
    docker pull --quiet "debian:$suite-slim" >/dev/null ||
      die "no base image for $suite: install a newer debian-archive-keyring, or set DEBIAN_MIRROR"
  fi
}

suites=()
images=true
for argument in "$@"; do
  case $argument in
    bullseye | bookworm | trixie) suites+=("$argument") ;;
    --no-images) images=false ;;
    -h | --help) usage; exit 0 ;;
    *) say "unknown argument '$argument'"; usage >&2; exit 2 ;;
  esac
done

ensure_engine
say "Docker $(docker version --format '{{.Server.Version}}') answers"
[ -e /dev/fuse ] || as_root modprobe fuse || say "no /dev/fuse: targets that mount through FUSE will not run"

if $images; then
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  for suite in "${suites[@]:-bookworm}"; do
    make_base_image "$suite"
  done
fi
