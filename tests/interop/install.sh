#!/usr/bin/env bash
# Installs the programs that `make interop` and `make bench` run beside doqscan. Needs Debian and root.
#
# Servers that are newer than the host's Debian go into a bootstrapped tree of their own. A wrapper in
# $PEERS/bin starts each with that tree's loader and libraries, so it sees the host's files and network.
set -euo pipefail
PEERS=${PEERS:-/var/cache/doqscan-peers}
export DEBIAN_FRONTEND=noninteractive

need_root() {
    [ "$(id -u)" = 0 ] || { echo "installing $* needs root: run 'sudo $0' once" >&2; exit 1; }
}

install_on_host() {
    local missing=() package
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    need_root "${missing[@]}"
    apt-get update -qq
    # Runlevel 1 keeps the packages from starting their services.
    RUNLEVEL=1 apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

install_in_tree() {
    local suite=$1 tree=$PEERS/$1
    shift
    [ "$(cat "$tree/.packages" 2>/dev/null)" = "$*" ] && return
    need_root "$@"
    rm -rf --one-file-system "$tree"
    mkdir -p "$tree" "$PEERS/bin"
    echo "installing from Debian $suite: $*"
    mmdebstrap --quiet --variant=extract --include="$(IFS=,; echo "$*")" "$suite" "$tree" || return
    echo "$*" >"$tree/.packages"
}

wrap() {
    local name=$1 tree=$PEERS/$2 program=$3 libraries
    libraries=$(echo "$tree"/usr/lib/*-linux-gnu)
    [ -x "$PEERS/bin/$name" ] && return
    printf '#!/bin/sh\nexec %s --library-path %s %s "$@"\n' \
        "$(echo "$libraries"/ld-linux*)" "$libraries" "$tree$program" >"$PEERS/bin/$name"
    chmod +x "$PEERS/bin/$name"
}

# The compiler and the library are needed only for this, and are removed again.
build_on_quic_go() {
    local source tree sum
    source=$(cd "$(dirname "$0")/quicgo" && pwd)/main.go
    sum=$(sha256sum <"$source")
    [ "$(cat "$PEERS/.quic-go" 2>/dev/null)" = "$sum" ] && return
    need_root quic-go
    echo "building a DoQ server on Debian trixie's quic-go"
    tree=$(mktemp -d "$PEERS/go.XXXXXX")
    mmdebstrap --quiet --variant=extract --include=golang-go,golang-github-lucas-clemente-quic-go-dev trixie "$tree"
    GO111MODULE=off CGO_ENABLED=0 GOPATH=$tree/usr/share/gocode GOCACHE=$tree/cache \
        "$tree"/usr/lib/go/bin/go build -o "$PEERS/bin/doq-on-quic-go" "$source"
    rm -rf --one-file-system "$tree"
    echo "$sum" >"$PEERS/.quic-go"
}

install_on_host mmdebstrap debian-archive-keyring iproute2 nftables openssl tcpdump git \
    postgresql nginx-light systemd prometheus chromium chromium-driver \
    dnsperf pgbouncer unbound tinyproxy-bin dante-server
install_in_tree trixie knot knot-dnsutils hickory-dns dnsdist caddy zmap
wrap knotd trixie /usr/sbin/knotd
wrap kdig trixie /usr/bin/kdig
wrap hickory-dns trixie /usr/bin/hickory-dns
wrap dnsdist trixie /usr/bin/dnsdist
wrap caddy trixie /usr/bin/caddy
wrap zmap trixie /usr/sbin/zmap
build_on_quic_go

if [ "${1:-}" = --bench ]; then
    install_on_host masscan
    if install_in_tree testing zmap; then
        wrap zmap4 testing /usr/sbin/zmap
    else
        echo "Debian testing is not to be had: ZMap 4 is measured only if 'zmap4' is on PATH" >&2
    fi
fi
