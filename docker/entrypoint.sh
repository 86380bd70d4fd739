#!/bin/sh
# Runs its arguments on $RANKS ranks, with a cache that belongs to the current uid.
set -eu

ranks=${RANKS:-1}
case $ranks in
*[!0-9]* | 0*)
    echo "RANKS=$ranks is not a number of ranks. Give a whole number from 1 upwards." >&2
    exit 2
    ;;
esac

if [ ! -w . ]; then
    echo "Warning: uid $(id -u) cannot write to $PWD, so results cannot be stored there." \
        'Mount a folder of your own, and add: --user "$(id -u):$(id -g)"' >&2
fi

export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$FETIOCP_CACHES/$(id -u)}"
mkdir -p "$XDG_CACHE_HOME"

if [ "$ranks" -gt 1 ]; then
    exec mpiexec -n "$ranks" "$@"
fi
exec "$@"
