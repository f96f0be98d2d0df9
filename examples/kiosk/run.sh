#!/usr/bin/env bash
# Runs a node, serves the kiosk's page, and plays a kitchen until it is interrupted.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
host=${LOOPBACK:-127.0.0.1}
work=$(mktemp -d)
export XDG_STATE_HOME=$work
trap 'jobs -p | xargs kill 2>/dev/null; wait; rm -rf "$work"' EXIT

coppice=(node "$here/../../dist/cli/main.js")
on_node() { "${coppice[@]}" "$@" --dir "$work/node" 2>>"$work/commands.log"; }
order() { on_node put "orders/$1" "{\"name\": \"${names[$1 % 4]}\", \"status\": \"$2\"}" --as json; }
names=(Ada Grace '<b>Bobby</b>' Edsger)

until_true() {
  for _ in $(seq 120); do "$@" >/dev/null && return || sleep 0.25; done
  echo "Gave up waiting for: $*" >&2
  tail -n 5 "$work"/*.log >&2
  exit 1
}

python3 -u -m http.server 7550 --bind "$host" --directory "$here" >"$work/page.log" 2>&1 &
COPPICE_API_TOKEN=$(node -p 'crypto.randomUUID()') "${coppice[@]}" start --name kitchen --dir "$work/node" \
  --listen none --api "$host:7551" --allow-origin "http://$host:7550" 2>>"$work/node.log" &
until_true grep Serving "$work/page.log"
until_true on_node status

token=$(on_node token add kiosk --read orders/)
echo "Open http://$host:7550/#node=http://$host:7551&token=$token"

for ((number = 101; ; number++)); do
  order "$((number + 1))" cooking
  order "$number" ready
  on_node del "orders/$((number - 4))"
  sleep 2
done
