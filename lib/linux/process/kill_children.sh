# shellcheck shell=sh
# Kills a process's children once it has died, where setpriv cannot ask the kernel for that. Each line
# of the input lists the children that are alive, and the input ends when their parent does.
trap '' HUP INT TERM
while read -r line; do pids=$line; done
# shellcheck disable=SC2086 # one word for each pid
[ -z "$pids" ] || kill -KILL $pids
