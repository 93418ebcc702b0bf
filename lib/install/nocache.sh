#!/bin/sh
# Written by `ramcache install`.
# A link would do, but for arguments that are not UTF-8.
set -- nocache "$@"
# @HAND_OVER@
self=$(readlink -f "$0")
exec "${self%/*}/@EXECUTABLE@" "$@"
