# shellcheck shell=sh
# Makes a zram device, and notes its number and its inode in sysfs. A shell finishes the note even if
# ramcache is killed, so no device is left that nobody knows of.
# Arguments: the zram-control directory, and the note.
trap '' HUP INT TERM
# A read of hot_add makes a device even where sysfs is read-only and it could never be removed. There
# the shell ends at this line.
exec 3>"$1/hot_remove" >"$2"
number=$(cat "$1/hot_add") && exec stat -c "$number %i" "/sys/block/zram$number/dev"
