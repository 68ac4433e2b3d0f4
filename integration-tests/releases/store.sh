#!/usr/bin/env bash
# Makes the checked-out commit the last release, and stores what it writes.
set -euo pipefail
cd "$(dirname "$0")"
release=$(git rev-parse --short HEAD)
lab() { cargo run --quiet -p fse-lab -- "$@"; }
mkdir "$release"

for name in links tracks; do
    lab run "inputs/$name.toml" --json >"$release/run-$name.json"
done
for name in group marks; do
    lab run "inputs/$name.toml" --json --record "$release/run-$name.fse" >"$release/run-$name.json"
done
lab compare inputs/tracks.toml --only none --seeds 1 --json >"$release/compare-tracks.json"
lab ablate inputs/marks.toml --only probes --seeds 1 --json >"$release/ablate-marks.json"
lab replay "$release/run-group.fse" --scenario "$release/replayed.toml"
rm "$release/run-group.fse.html"
# One of each kind of built-in scenario that is generated, and so has no file in git.
for name in family-0 fading-0 stream-0 loss-3-bursts-100ms; do
    lab show "$name" >"$release/$name.toml"
done
echo "$release" >>list.txt
FSE_STORE_RELEASE=1 cargo test --test scenarios releases::recordings
