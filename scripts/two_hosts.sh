#!/bin/sh
# Usage: two_hosts.sh FOLDER RANKS COMMAND...
# Runs a command by MPICH's mpirun, with RANKS ranks on each of two pretended hosts, a and b.
#
# Each host is a set of Linux namespaces, with its own name, network, shared memory and mounts. One
# virtual cable joins the two, and nothing else. The command starts in FOLDER, where `shared` is the
# same on both hosts, while `local` is FOLDER/a on one and FOLDER/b on the other. TMPDIR and the form
# cache are in `local`. It needs root and iproute2, and ends with the status 77 if it cannot run here.
set -eu
script=$(realpath "$0")

# Within a run, the arguments are a host and a command. On a that is mpirun, which takes this script
# for rsh, and passes it a line for the shell of b.
if [ -n "${TWO_HOSTS_NETWORK:-}" ]; then
    if [ "$1" != --inside ]; then
        exec ip netns exec "$TWO_HOSTS_NETWORK-$1" unshare --uts --ipc sh "$script" --inside "$@"
    fi
    hostname "$2"
    cd "$TWO_HOSTS_FOLDER"
    mount --bind "$2" local
    mount --bind hosts /etc/hosts
    mount -t tmpfs tmpfs /dev/shm
    shift 2
    [ "$(hostname)" = a ] || exec sh -c "exec $*"
    exec "$@"
fi

[ $# -ge 3 ] || { sed -n 's/^# Usage/Usage/p' "$script" >&2; exit 2; }
give_up() { echo "Cannot pretend two hosts: $1." >&2; exit 77; }
mpirun --version 2>&1 | grep -q HYDRA || give_up "mpirun is not that of MPICH"
mkdir -p "$1/shared" "$1/local" "$1/a/tmp" "$1/b/tmp"
folder=$(realpath "$1") ranks=$2 network=regls-$$ made=
shift 2

# shellcheck disable=SC2317,SC2329 # the trap calls it
clean_up() {
    for name in $made; do
        ip netns pids "$name" | xargs -r kill -KILL 2>/dev/null || true
        ip netns delete "$name"
    done
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' HUP TERM
for host in a b; do
    ip netns add "$network-$host" || give_up "no network namespace can be made"
    made="$made $network-$host"
done
ip -n "$network-a" link add cable type veth peer name cable netns "$network-b" ||
    give_up "no veth pair can be made"
printf '127.0.0.1 localhost\n10.0.0.1 a\n10.0.0.2 b\n' >"$folder/hosts"
tail -n 2 "$folder/hosts" | while read -r address host; do
    ip -n "$network-$host" address add "$address/24" dev cable
    ip -n "$network-$host" link set lo up
    ip -n "$network-$host" link set cable up
done
for _ in $(seq 50); do # the kernel may take a second to report a link, and UCX passes over it
    [ "$(for name in $made; do ip -n "$name" link show cable; done | grep -c 'state UP')" = 2 ] && break
    sleep 0.1
done

export TWO_HOSTS_NETWORK="$network" TWO_HOSTS_FOLDER="$folder"
export TMPDIR="$folder/local/tmp" XDG_CACHE_HOME="$folder/local/cache"
# With UCX, which is its default, MPICH 5.0 hangs at random in PETSc.
export MPIR_CVAR_CH4_NETMOD="${MPIR_CVAR_CH4_NETMOD:-ofi}"
# UCX would notice that both hosts have one kernel, and use its memory.
export UCX_TLS=tcp,self UCX_NET_DEVICES=cable FI_PROVIDER=tcp FI_TCP_IFACE=cable
sh "$script" a true || give_up "a namespace cannot have a name and mounts of its own"

status=0
sh "$script" a mpirun -launcher rsh -launcher-exec "$script" -hosts "a:$ranks,b:$ranks" \
    -n $((2 * ranks)) "$@" &
wait $! || status=$?
for direction in tx rx; do
    ip netns exec "$network-a" cat "/sys/class/net/cable/statistics/${direction}_bytes"
done | xargs printf 'The cable carried %s bytes from a to b, and %s back.\n'
exit $status
