#!/usr/bin/env bash
# Runs a head office, a shop's gateway and two tills on this machine, and plays story.js on them.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
host=${LOOPBACK:-127.0.0.1}
work=$(mktemp -d)
export XDG_STATE_HOME=$work
trap 'jobs -p | xargs kill 2>/dev/null; wait; rm -rf "$work"' EXIT

coppice=(node "$here/../../dist/cli/main.js")
on() { "${coppice[@]}" "${@:2}" --dir "$work/$1" 2>>"$work/commands.log"; }

fail() {
  echo "$1" >&2
  tail -n 5 "$work"/*.log >&2
  exit 1
}

# start NAME API_PORT FLAGS...
start() {
  "${coppice[@]}" start --name "$1" --dir "$work/$1" --api "$host:$2" "${@:3}" 2>>"$work/$1.log" &
  for _ in $(seq 120); do on "$1" status >/dev/null && return || sleep 0.25; done
  fail "$1 did not start."
}

# Peers dial the announced ports, where story.js has cables that it can cut.
start office 7561 --listen "$host:7560" --announce "$host:7562"
start gateway 7571 --listen "$host:7570" --announce "$host:7572" --join "$(on office invite)" \
  --gateway --buckets stock,cards,orders-1,orders-2
invite=$(on gateway invite)
start till-1 7581 --listen none --join "$invite" --buckets stock,cards,orders-1
start till-2 7591 --listen none --join "$invite" --buckets stock,cards,orders-2

node "$here/story.js" "$host" || fail 'The story did not end as it should.'
