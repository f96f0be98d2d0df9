#!/usr/bin/env bash
# Runs a hub, a site's gateway and a sensor on this machine, takes the hub away, and brings it back.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
keep=${KEEP:-1h}
host=${LOOPBACK:-127.0.0.1}
work=$(mktemp -d)
export XDG_STATE_HOME=$work
trap 'jobs -p | xargs kill 2>/dev/null; wait; rm -rf "$work"' EXIT

coppice=(node "$here/../../dist/cli/main.js")
on() { "${coppice[@]}" "${@:2}" --dir "$work/$1" --session "$1" 2>>"$work/commands.log"; }
holds() { on "$1" list readings/ | wc -l | tr -d ' '; }
holds_exactly() { [ "$(holds "$1")" = "$2" ]; }
sense() { python3 "$here/sensor.py" fridge --api "http://$host:7541" --every 0.05 --count "$1"; }

until_true() {
  for _ in $(seq 120); do "$@" >/dev/null && return || sleep 0.25; done
  echo "Gave up waiting for: $*" >&2
  tail -n 5 "$work"/*.log >&2
  exit 1
}

# start NAME PORT FLAGS...
start() {
  "${coppice[@]}" start --name "$1" --dir "$work/$1" --listen "$host:$2" --api "$host:$(($2 + 1))" "${@:3}" \
    2>>"$work/$1.log" &
  until_true on "$1" status
}

start hub 7520
hub=$!
start gateway 7530 --gateway --buckets readings,settings --join "$(on hub invite)"
start sensor 7540 --send-only readings --keep "$keep" --buckets settings --join "$(on gateway invite)"

sense 20
until_true holds_exactly hub 20
echo "The hub has $(holds hub) readings."

kill "$hub"
wait "$hub"
echo "The hub is away. The site sets an offset, and the sensor goes on."
on gateway put settings/fridge/offset 100 --as json
until_true on sensor get settings/fridge/offset
sense 30
until_true holds_exactly gateway 50
echo "The gateway has $(holds gateway) readings. The sensor holds $(on sensor list readings/ | grep -c '"offset":100') that the hub lacks."

start hub 7520
until_true holds_exactly hub 50
echo "The hub is back, and has $(holds hub) readings."
if [ "$keep" != 1h ]; then until_true holds_exactly sensor 0; fi
echo "The sensor keeps $keep, which is now $(holds sensor) readings."
on hub devices
