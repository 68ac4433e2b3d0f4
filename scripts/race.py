#!/usr/bin/env python3
"""Races the `client` example against Chromium's two senders, and reports what the viewer saw.

Each films the same clip in H.264, and sends it to a headless Chromium through `fse-lab relay`, on
loopback and without root. The figures are medians over the runs, of what is on the viewer's screen:

  psnr_db    the mean luma PSNR against the frame that was filmed, at the clip's size
  age_ms     the median time since that frame was captured; delay, skipped frames and freezes all count
  stale_pct  the part of the time for which it is over 400 ms old
  frozen_s   the viewer's own count of freezes and pauses
"""
import argparse
import contextlib
import http.server
import json
import os
import queue
import re
import secrets
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from pathlib import Path

from race_clip import Clip, ClipError

HERE = Path(__file__).resolve().parent
PATIENCE = 30
# Each sender's field trials. Ours is no Chromium.
SENDERS = {"client": None, "googcc": "", "scream": "WebRTC-Bwe-ScreamV2/mode:always/"}
CHROMIUM_FLAGS = [
    "--headless", "--disable-gpu", "--no-first-run", "--no-proxy-server", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--remote-debugging-port=0",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-background-timer-throttling", "--disable-features=WebRtcHideLocalIpsWithMdns",
    "--allow-loopback-in-peer-connection", "--autoplay-policy=no-user-gesture-required",
    "--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream",
]


class Failure(Exception):
    pass


def build():
    """Returns the paths of `fse-lab` and `client`."""
    command = "cargo build --release -p fse-lab -p examples --bin fse-lab --example client"
    done = subprocess.run([*command.split(), "--message-format=json-render-diagnostics"],
                          cwd=HERE.parent, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise Failure("the build failed")
    built = [json.loads(line).get("executable") for line in done.stdout.splitlines()]
    paths = {Path(path).stem: path for path in built if path}
    return paths["fse-lab"], paths["client"]


def without_candidates(sdp):
    return re.sub(r"(?m)^a=(candidate:|end-of-candidates).*\n", "", sdp)


class Run(contextlib.ExitStack):
    """One sender's call. Leaving it ends the processes that it started."""

    def __init__(self, options, seed):
        super().__init__()
        self.options, self.seed = options, seed
        self.mail = {name: queue.Queue() for name in ("offer", "answer", "reply", "error")}
        self.offers_to_send, self.stats, self.shown = queue.Queue(), {}, []

    def start(self, command, **pipes):
        process = subprocess.Popen(command, start_new_session=True, **{"stdin": subprocess.DEVNULL, **pipes})

        @self.callback
        def end():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        return process

    def take(self, name):
        try:
            return self.mail[name].get(timeout=PATIENCE)
        except queue.Empty:
            raise Failure(f"no {name} came: {list(self.mail['error'].queue)}") from None

    def on_post(self, path, body):
        if path == "stats":
            self.stats = json.loads(body)
            self.shown += self.stats.pop("shown")
        elif path == "take-offer":
            return self.offers_to_send.get()
        elif path in self.mail:
            self.mail[path].put(body)
        return self.mail["reply"].get() if path == "offer" else ""

    def serve_pages(self):
        run = self

        class Handler(http.server.SimpleHTTPRequestHandler):
            def __init__(self, *arguments):
                super().__init__(*arguments, directory=HERE / "race")

            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                is_clip = self.path == "/clip"
                reply = run.options.clip.pictures if is_clip else run.on_post(self.path[1:], body).encode()
                with contextlib.suppress(ConnectionError):
                    self.send_response(200)
                    self.send_header("Content-Length", str(len(reply)))
                    self.end_headers()
                    self.wfile.write(reply)

            def log_message(self, *_):
                pass

        server = self.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}"

    def open(self, url, trials):
        profile = self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        # Chromium refuses to run as root with its sandbox.
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        self.start([self.options.chromium, *CHROMIUM_FLAGS, *as_root, f"--user-data-dir={profile}",
                    f"--force-fieldtrials={trials}", url],
                   stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def answer_from_client(self, offer):
        track, token = f"low:{self.options.max_kbps}kbit", secrets.token_hex()
        client = self.start([self.options.client, "--listen", "127.0.0.1:0", "--track", track, "--video", "-"],
                            env={**os.environ, "FSE_TOKEN": token}, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        threading.Thread(target=self.options.clip.film, args=[client.stdin], daemon=True).start()
        address = re.search(r"http://[\d.:]+", client.stdout.readline().decode())
        if not address:
            raise Failure("the client did not start")
        request = urllib.request.Request(f"{address[0]}/whep", offer.encode(),
                                         {"Content-Type": "application/sdp", "Authorization": f"Bearer {token}"})
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(request, timeout=PATIENCE).read().decode()

    def relay(self, scenario, port, **pipes):
        """Returns the relay in front of a port, and what it says of its link."""
        relay = self.start([self.options.lab, "relay", scenario, "--sender", f"127.0.0.1:{port}",
                            "--seed", str(self.seed)], stdout=subprocess.PIPE, text=True, **pipes)
        link = json.loads(relay.stdout.readline() or "null")
        if not link:
            raise Failure(f"the relay did not start on {scenario}")
        return relay, link

    def measure(self, scenario, trials):
        pages = self.serve_pages()
        self.open(f"{pages}/viewer.html", trials or "")
        offer = without_candidates(self.take("offer"))
        if trials is None:
            answer = self.answer_from_client(offer)
        else:
            self.offers_to_send.put(offer)
            self.open(f"{pages}/sender.html?max={self.options.max_kbps * 1000}", trials)
            answer = self.take("answer")

        # The relay becomes the sender's only candidate, so there is no way around it.
        found = re.search(r"(?mi)^a=candidate:\S+ 1 udp \d+ 127\.0\.0\.1 (\d+) typ host", answer)
        if not found:
            raise Failure("the sender has no candidate on loopback")
        relay, link = self.relay(scenario, found[1], stderr=subprocess.DEVNULL)
        candidate = f"a=candidate:1 1 udp 2130706431 {link['address'].replace(':', ' ')} typ host\r\n"
        self.mail["reply"].put(without_candidates(answer) + candidate)
        if relay.wait():
            raise Failure(f"the relay failed on {scenario}")
        return figures(self.stats, self.shown)


def figures(stats, shown):
    """Each of `shown` is when a frame was decoded, when it was captured, and its PSNR."""
    if not shown:
        raise Failure("the viewer decoded nothing")
    shown.sort()
    # The viewer reports five times a second, so the last moments are not known.
    ends = [frame[0] for frame in shown[1:]] + [1e3 * time.time() - 400]
    looks = [(millis - captured, psnr) for (decoded, captured, psnr), end in zip(shown, ends)
             for millis in range(round(decoded), round(end))]
    return {
        "psnr_db": statistics.fmean(psnr for _, psnr in looks),
        "age_ms": statistics.median(age for age, _ in looks),
        "stale_pct": 100 * statistics.fmean(age > 400 for age, _ in looks),
        "frozen_s": stats["totalFreezesDuration"] + stats["totalPausesDuration"],
    }


def positive(text):
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", metavar="FILE|NAME", default=["steady", "lossy", "wifi"],
                        help="scenario files, or names from `fse-lab list`")
    parser.add_argument("--video", metavar="FILE", help="footage that ffmpeg can read (default: its test pattern)")
    parser.add_argument("--runs", type=positive, default=3, help="runs of each sender (default: 3)")
    parser.add_argument("--only", action="append", choices=SENDERS, help="only this sender; repeatable")
    parser.add_argument("--max-kbps", type=positive, default=3000, help="the video's maximum (default: 3000)")
    parser.add_argument("--programs", nargs=2, metavar=("FSE_LAB", "CLIENT"), help="use these, and build nothing")
    options = parser.parse_args()
    options.chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not options.chromium:
        raise Failure("chromium is not on PATH, and CHROMIUM is not set")
    options.clip = Clip(options.video)
    options.lab, options.client = options.programs or build()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    # Shows the relay's notes once, and any refusal before minutes of racing.
    for scenario in options.scenarios:
        with socket.socket(type=socket.SOCK_DGRAM) as idle, Run(options, 1) as run:
            idle.bind(("127.0.0.1", 0))
            run.relay(scenario, idle.getsockname()[1])

    header = "| link | sender | psnr_db | age_ms | stale_pct | frozen_s |"
    print(header, "|---|---|--:|--:|--:|--:|", sep="\n", flush=True)
    for scenario in options.scenarios:
        for name in options.only or SENDERS:
            runs = []
            for seed in range(1, options.runs + 1):
                with Run(options, seed) as run:
                    runs.append(run.measure(scenario, SENDERS[name]))
            medians = [statistics.median(run[key] for run in runs) for key in runs[0]]
            print("| {} | {} | {:.1f} | {:.0f} | {:.1f} | {:.1f} |".format(scenario, name, *medians), flush=True)


if __name__ == "__main__":
    try:
        main()
    except (Failure, ClipError, OSError) as error:
        sys.exit(f"error: {error}")
