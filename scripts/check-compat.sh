#!/usr/bin/env bash
# Checks that the working tree breaks nothing that was public in the release. With `examples` or
# `api` as its argument, it runs only that part.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
cd "$repo"
release=434f24c

# The release's examples, unchanged, in a workspace whose crates are the working tree's.
check_examples() {
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    git archive "$release" Cargo.toml examples | tar -xm -C "$work"
    sed -e '/^members = \[/,/^\]/c\
members = ["examples"]' -e "s|path = \"|&$repo/|" "$work/Cargo.toml" >"$work/manifest"
    mv "$work/manifest" "$work/Cargo.toml"
    cp Cargo.lock "$work"
    cargo check --manifest-path "$work/Cargo.toml" --target-dir "${CARGO_TARGET_DIR:-target}" \
        --all-targets --all-features
}

check_api() {
    cargo semver-checks --version >/dev/null 2>&1 || cargo install --locked cargo-semver-checks
    # A minor release may add to the API but not break it, whatever the version numbers say.
    cargo semver-checks --baseline-rev "$release" --release-type minor --all-features \
        -p fse-core -p nada-cc -p gcc-adapter -p fse-interceptor -p fse-lab
}

case ${1:-all} in
examples) check_examples ;;
api) check_api ;;
all)
    check_examples
    check_api
    ;;
*)
    echo "usage: $0 [examples|api]" >&2
    exit 2
    ;;
esac
