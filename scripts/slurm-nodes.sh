# For scripts/local-slurm: several nodes on one machine, each in namespaces of its own (network, host name, processes,
# mounts). They meet on a bridge inside one more, the hub, which also holds the controller. None has a name or a link to
# the machine's own network, and each ends, with all that runs in it, when its first process does.
# shellcheck shell=bash disable=SC2154

subnet=10.213.0
hub_address=$subnet.254
node_address() { echo "$subnet.${1#node}"; }

# The first process of the hub or of a node. Fails if that has ended.
first_process() {
    local keeper child
    keeper=$(cat "$folder/$1.keeper" 2>/dev/null) && is_ours "$keeper" || return 1
    child=$(pgrep -P "$keeper") && echo "$child"
}

# within PLACE COMMAND...
within() {
    local pid
    pid=$(first_process "$1") && nsenter --target "$pid" --net --uts --pid --mount "${@:2}"
}

# open_place NAME: new namespaces, with that host name. No other place sees its shared memory, or its disk $folder/local.
open_place() {
    rm -f "$folder/$1.ready"
    # shellcheck disable=SC2016
    setsid unshare --net --uts --pid --mount-proc --fork --kill-child bash -ec '
        hostname "$1"
        ip link set lo up
        mount --bind "$0/hosts" /etc/hosts
        mount -t tmpfs -o size=64m tmpfs "$0/local"
        mount -t tmpfs tmpfs /dev/shm
        touch "$0/$1.ready"
        while [[ -d $0 ]]; do sleep 1; done' "$folder/" "$1" &
    echo $! >"$folder/$1.keeper"
    disown
    await 30 test -e "$folder/$1.ready"
}

close_place() {
    local pid keeper
    pid=$(first_process "$1") || return 0
    keeper=$(<"$folder/$1.keeper")
    kill -KILL "$pid" || true
    await 20 is_gone "$keeper" || true
}

start_hub() {
    local node
    mkdir "$folder/local"
    {
        echo "127.0.0.1 localhost"
        echo "$hub_address hub"
        for node in "$@"; do echo "$(node_address "$node") $node"; done
    } >"$folder/hosts"
    open_place hub &&
        within hub sh -ec "ip link add bridge0 type bridge; ip address add $hub_address/24 dev bridge0; ip link set bridge0 up" &&
        within hub slurmctld -f "$SLURM_CONF"
}

start_node() {
    local hub node
    open_place "$1" && hub=$(first_process hub) && node=$(first_process "$1") || return
    within hub ip link delete "to-$1" 2>/dev/null || true # of an earlier life, which the kernel may not have cleared yet
    # The hardware address is fixed, since the others remember it when a node comes back.
    nsenter --target "$hub" --net ip link add "to-$1" type veth \
        peer name eth0 address "$(printf 02:00:00:00:00:%02x "${1#node}")" netns "$node" &&
        within hub ip link set "to-$1" master bridge0 up &&
        within "$1" sh -ec "ip address add $(node_address "$1")/24 dev eth0; ip link set eth0 up" &&
        within "$1" slurmd -b -f "$SLURM_CONF" -N "$1"
}

# Slurm's commands reach the controller only from inside, so those typed outside go through the hub.
write_clients() {
    local client hub
    hub=$(first_process hub)
    mkdir "$folder/bin"
    for client in sbatch srun salloc squeue sinfo scancel scontrol; do
        cat >"$folder/bin/$client" <<END
#!/bin/sh
[ "\$(readlink /proc/self/ns/net)" = "$(readlink /proc/self/ns/net)" ] || exec $(command -v $client) "\$@"
exec nsenter --target $hub --net --uts --mount env --chdir="\$PWD" $(command -v $client) "\$@"
END
        chmod +x "$folder/bin/$client"
    done
    PATH=$folder/bin:$PATH
}
