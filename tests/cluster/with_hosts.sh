#!/bin/bash
# Runs a command on the first of two hosts, which share the file system and one network cable, and nothing else.
# Needs root and iproute2. The hosts are namespaces that end with this script, with no route to anywhere else.
set -eu

if [[ $$ != 1 || ! ${LOWL_TEST_HOSTS-} ]]; then
    LOWL_TEST_HOSTS=$(mktemp -d)
    export LOWL_TEST_HOSTS
    trap 'rm -rf "$LOWL_TEST_HOSTS"' EXIT
    unshare --net --uts --ipc --pid --fork --kill-child --mount-proc bash "$0" "$@"
    exit
fi

state=$LOWL_TEST_HOSTS
printf '127.0.0.1 localhost\n192.0.2.1 first\n192.0.2.2 second\n' >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts

unshare --net --uts --ipc --mount sleep infinity &
second=$!
until [[ $(cat /proc/$second/comm) == sleep ]]; do sleep 0.05; done

# Stands in for ssh: `login [OPTION]... second COMMAND`.
cat >"$state/login" <<END
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
exec nsenter --target $second --net --uts --ipc --mount --wd="\$PWD" sh -c "\${*:2}"
END
chmod +x "$state/login"

set_up() {
    echo "hostname $1 && mount -t sysfs sysfs /sys && mount -t tmpfs tmpfs /dev/shm && ip link set lo up &&
        ip address add $2/24 dev cable && ip link set cable up"
}
ip link add cable type veth peer name cable netns $second
sh -c "$(set_up first 192.0.2.1)"
"$state/login" second "$(set_up second 192.0.2.2)"
until [[ $(cat /sys/class/net/cable/operstate) == up ]]; do sleep 0.05; done
"$@"
