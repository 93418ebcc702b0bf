# shellcheck shell=sh
# Waits for the end of its input, writes VALUE to FILE, and becomes COMMAND. A shell waits in a fraction
# of the memory that ramcache would need, and writes within a millisecond.
# Arguments: survive-stop|stop VALUE FILE COMMAND...
[ "$1" = stop ] || trap '' HUP INT TERM
cd / || exit
read -r _
printf %s "$2" >"$3"
shift 3
exec "$@"
