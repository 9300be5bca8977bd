# Installs the broker's release of fog-broker for a volunteer, and joins. The line from
# `broker invite --script` runs this, with the ticket and the owner's terms as its arguments.
set -eu
ticket=$1
shift
[ "$ticket" != - ] || ticket=$VOLUNTEER_TICKET
unset VOLUNTEER_TICKET

python=
for name in python@PYTHON@ /usr/bin/python@PYTHON@ python3 /usr/bin/python3 python3.14 python3.13 python3.12 python3.11; do
    # A service cannot use a Python under root's home, so root takes such a one only if there is no other.
    if found=$("$name" -I -c 'import sys, venv
if (3, 11) <= sys.version_info < (3, 15): print(sys.base_prefix)' 2>/dev/null) && [ -n "$found" ]; then
        case $(id -u):$found in
        0:/root/* | 0:/home/*) python=${python:-$name} ;;
        *) python=$name && break ;;
        esac
    fi
done
if [ -z "$python" ]; then
    echo "fog-broker needs Python 3.11 to 3.14, and none is on the PATH. Install one, and run this line again." >&2
    exit 1
fi

folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
trap 'exit 130' INT TERM
get() { echo "Authorization: Bearer $ticket" | curl @CURL_FLAGS@ -f -H @- "$@"; }
# A proxy may be set for the web at large, and not lead to a broker nearby.
fetch() { get -o "$folder/$2" "@URL@/v1/release/$1" || get --noproxy '*' -o "$folder/$2" "@URL@/v1/release/$1"; }

fetch wheel @WHEEL@
fetch pip pip.zip
program=$(PYTHONPATH="$folder/@WHEEL@" "$python" -P -s -m volunteer.releases.installing "$folder/@WHEEL@")
rm -rf "$folder"

command=join
if [ "${1:-}" = install ]; then
    command=install
    shift
fi
VOLUNTEER_TICKET=$ticket exec "$program" "$command" "$@"
