#!/bin/sh
# The user data of a rented instance. However this ends, the instance shuts down, which terminates it.
trap 'shutdown -h now' EXIT
set -eu
shutdown -h +@MINUTES@
# A reboot would forget that, and would not run this again.
printf '#!/bin/sh\nshutdown -h now\n' | install -D -m 755 /dev/stdin /var/lib/cloud/scripts/per-boot/fog-broker

if ! command -v bwrap || ! command -v curl || ! command -v ip || ! python3 -c 'import ensurepip'; then
    export DEBIAN_FRONTEND=noninteractive
    # It does not wait for the lock, which the image's own updates may hold.
    timeout 600 sh -c 'until apt-get update; do sleep 5; done'
    timeout 600 apt-get -o DPkg::Lock::Timeout=300 install -y bubblewrap curl iproute2 python3-venv
fi

id fog-volunteer || useradd --create-home fog-volunteer
user=$(id -u fog-volunteer)
# The metadata service has this script, and any role's credentials. networkd leaves the kernel's rules alone.
ip rule add to 169.254.169.254 uidrange "$user-$user" prohibit protocol kernel
if [ -e /proc/net/if_inet6 ]; then
    ip -6 rule add to fd00:ec2::254 uidrange "$user-$user" prohibit protocol kernel
fi

cd /
runuser -u fog-volunteer -- sh <<'END'
@LINE@ < /dev/null
END
