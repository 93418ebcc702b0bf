# shellcheck shell=sh
# Does systemd's part where that is absent: runs a program until it exits 0 or is gone, and a second
# one after each failure. Their words are in $ARG0, $ARG1 and so on, so that whoever kills the
# program by its name spares this shell.
# Arguments: the number of words of the first, and of both.
run_words() {
  index=$1 end=$2
  set --
  while [ "$index" -lt "$end" ]; do
    eval "set -- \"\$@\" \"\$ARG$index\""
    index=$((index + 1))
  done
  "$@"
}

cd / || exit
while :; do
  # A child inherits a signal that is ignored, but not one that is trapped.
  trap : HUP INT TERM
  run_words 0 "$1"
  code=$?
  [ $code != 0 ] || exit
  # Whoever signals all our processes may go on until no new one is found, and must not end the second.
  trap '' HUP INT TERM
  run_words "$1" "$2"
  [ $code != 127 ] || exit
  sleep 1
done &
