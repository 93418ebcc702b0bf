# shellcheck shell=sh
# Runs whenever a keeper has ended. None of its pins is left frozen, nor free to fill the machine's
# memory: each one that spills gets its part of $blocks more, until a keeper runs again. This is a
# shell because it has to work at once, and also when the executable no longer starts.
area=$1 lock=$2 settings=$3 blocks=$4 disk=$5 PATH=$PATH:$6
exec 2>/dev/null 9<"$lock"
flock -ns 9 || exit 0
set -- "$area"/*.keeper
for note; do
  pin=${note%.keeper}
  [ "$(cat "$note")" = "$disk" ] || continue
  if [ -e "$pin.spill" ] && device=$(findmnt -no SOURCE -M "$pin") && free=$(stat -fc %f "$pin"); then
    file=$settings/${device##*/}/reserved_clusters reserve=$((free - blocks / $#))
    read -r now <"$file" && [ "$reserve" -gt "$now" ] && echo "$reserve" >"$file"
  fi
  [ -d "$pin" ] && flock -n "$pin" fsfreeze --unfreeze "$pin"
done
exit 0
