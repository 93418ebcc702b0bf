# shellcheck shell=sh
# The shell's side of inheritance.ts, for the launcher and for the installed nocache script, before they
# exec ramcache with "$@" for a user's command. It notes what the shell and the runtime would change,
# in pieces because one variable holds at most 128 KiB. The runtime does not start with an argument that
# is not UTF-8, so all but plain arguments go that way too.
note_in_pieces() {
  pieces=0
  for piece in $2; do
    export "RAMCACHE_LAUNCHER_${1}_$pieces=$piece"
    pieces=$((pieces + 1))
  done
  export "RAMCACHE_LAUNCHER_${1}_PIECES=$pieces"
}
if [ "${RAMCACHE_LAUNCHER_PID:-}" != $$ ]; then
  # shellcheck disable=SC3045 # dash, bash and BusyBox all have -S
  export RAMCACHE_LAUNCHER_PID=$$ "RAMCACHE_LAUNCHER_OPEN_FILES=$(ulimit -Sn)"
  note_in_pieces ENVIRON "$(base64 -w 65536 "/proc/$$/environ" 2>/dev/null)"
  if (LC_ALL=C; case "$*" in (*[!\ -~]*) ;; (*) false ;; esac); then
    note_in_pieces ARGUMENTS "$(printf '%s\0' "$@" | base64 -w 65536)"
    set -- --arguments-in-environment
  fi
fi
