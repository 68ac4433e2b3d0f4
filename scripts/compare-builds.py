#!/usr/bin/env python3
"""Runs two builds of fse-lab on the same scenarios, and prints what got better and what got worse.

  compare-builds.py OLD NEW [FILE|FOLDER|NAME ...]

With none named, it runs the sets that are meant for tuning. Each run gets one figure, its value:

  media_use * exp(-12 * the part of the time frozen) / (1 + max(0, delay p95 - 100 ms) / 300 ms)

So 1% of the time frozen costs as much as 12% of the rate, and a delay of 400 ms half of it.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

SETS = ["everyday-tuning", "family-tuning", "family-statistical-tuning", "fading-tuning", "loss-grid", "rfc8867"]
# A value that changes by less than this factor is not listed.
NOTICEABLE = 1.1


@dataclass(frozen=True)
class Run:
    use: float
    delay_ms: float
    frozen_s: float
    seconds: int

    def value(self) -> float:
        late = max(0.0, self.delay_ms - 100) / 300
        return max(self.use * math.exp(-12 * self.frozen_s / self.seconds) / (1 + late), 1e-9)

    def __str__(self) -> str:
        return f"{self.use:5.3f} {self.delay_ms:5.0f} ms {self.frozen_s:5.1f} s"


class LabError(Exception):
    pass


def lab(program: Path, *args: str) -> str:
    done = subprocess.run([program.resolve(), *args], capture_output=True, text=True, env={**os.environ, "RUST_LOG": "off"})
    if done.returncode:
        raise LabError(f"{program}: {done.stderr.strip()}")
    return done.stdout


def members(program: Path, name: str) -> list[str]:
    if Path(name).is_dir():
        return sorted(str(path) for path in Path(name).glob("*.toml"))
    return [name] if Path(name).is_file() else lab(program, "list", name).splitlines()


def run(program: Path, scenario: str, controller: str) -> Run:
    results = json.loads(lab(program, "run", scenario, "--json", "--controller", controller))
    frozen = max((track["frozen_s"] for track in results["tracks"]), default=0.0)
    seconds = max(1, len(results["media_kbps_by_second"]))
    return Run(results["media_use"], results["delay_ms"]["p95"], frozen, seconds)


def summary(runs: list[Run]) -> str:
    def both(figures: list[float], digits: int, sign: int = 1) -> str:
        worst_tenth = sorted(figures, key=lambda figure: -sign * figure)[len(figures) // 10]
        return f"{statistics.median(figures):.{digits}f} ({worst_tenth:.{digits}f})"

    use, delay = both([it.use for it in runs], 3, -1), both([it.delay_ms for it in runs], 0)
    return f"use {use}, delay {delay} ms, frozen {both([it.frozen_s for it in runs], 1)} s"


def compare(old: Path, new: Path, name: str, controller: str) -> None:
    scenarios = members(new, name)
    if not scenarios:
        raise LabError(f"{name} has no scenarios")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        pairs = list(pool.map(lambda it: (run(old, it, controller), run(new, it, controller)), scenarios))
    ratios = [after.value() / before.value() for before, after in pairs]
    # No single run may decide the mean.
    mean = statistics.geometric_mean(min(4.0, max(0.25, ratio)) for ratio in ratios)
    print(f"{name}: {len(pairs)} runs, value {mean:.3f} of the old. Medians (worst tenth):")
    print(f"  old: {summary([before for before, _ in pairs])}\n  new: {summary([after for _, after in pairs])}")
    for ratio, scenario, (before, after) in sorted(zip(ratios, scenarios, pairs), key=lambda row: row[:2]):
        if max(ratio, 1 / ratio) > NOTICEABLE:
            print(f"  {'better' if ratio > 1 else 'worse ':6} {before} -> {after}  {scenario}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("old", type=Path)
    parser.add_argument("new", type=Path)
    parser.add_argument("sets", nargs="*", default=SETS, metavar="FILE|FOLDER|NAME")
    parser.add_argument("--controller", default="nada")
    args = parser.parse_args()
    try:
        for name in args.sets:
            compare(args.old, args.new, name, args.controller)
    except (LabError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
