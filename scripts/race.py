#!/usr/bin/env python3
"""Races the `client` example against Chromium's two senders, and reports what the viewer saw.

Each sends one video to a headless Chromium through `fse-lab relay`, on loopback and without root.
The figures are medians over the runs, from the viewer's own statistics. `picture_use` is the bytes
of the frames that it assembled, over the link's capacity.
"""
import argparse
import contextlib
import http.server
import json
import os
import queue
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import urllib.request
from pathlib import Path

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
        self.offers_to_send, self.stats = queue.Queue(), {}

    def start(self, command, **pipes):
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **pipes)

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
                reply = run.on_post(self.path[1:], body).encode()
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
        track = f"low:{self.options.max_kbps}kbit"
        client = self.start([self.options.client, "--listen", "127.0.0.1:0", "--track", track],
                            stdout=subprocess.PIPE, text=True)
        address = re.search(r"(http://[\d.:]+)/#token=(\S+)", client.stdout.readline())
        if not address:
            raise Failure("the client did not start")
        request = urllib.request.Request(f"{address[1]}/whep", offer.encode(),
                                         {"Content-Type": "application/sdp",
                                          "Authorization": f"Bearer {address[2]}"})
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(request, timeout=PATIENCE).read().decode()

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
        relay = self.start([self.options.lab, "relay", scenario, "--sender", f"127.0.0.1:{found[1]}",
                            "--seed", str(self.seed)], stdout=subprocess.PIPE, text=True)
        link = json.loads(relay.stdout.readline() or "null")
        if not link:
            raise Failure(f"the relay did not start on {scenario}")
        candidate = f"a=candidate:1 1 udp 2130706431 {link['address'].replace(':', ' ')} typ host\r\n"
        self.mail["reply"].put(without_candidates(answer) + candidate)
        relay.wait()
        return figures(self.stats, link)


def figures(stats, link):
    if not stats.get("framesDecoded"):
        raise Failure("the viewer decoded nothing")
    return {
        "picture_use": stats["pictureBytes"] / link["capacity_bytes"],
        "frozen_s": stats["totalFreezesDuration"] + stats["totalPausesDuration"],
        "fps": stats["framesDecoded"] / link["seconds"],
        "jitter_buffer_ms": 1e3 * stats["jitterBufferDelay"] / stats["jitterBufferEmittedCount"],
        "key_frames": stats["keyFramesDecoded"],
    }


def positive(text):
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", metavar="FILE|NAME", default=["steady", "lossy", "wifi"],
                        help="scenario files, or names from `fse-lab list`")
    parser.add_argument("--runs", type=positive, default=3, help="runs of each sender (default: 3)")
    parser.add_argument("--only", action="append", choices=SENDERS, help="only this sender; repeatable")
    parser.add_argument("--max-kbps", type=positive, default=3000, help="the video's maximum (default: 3000)")
    parser.add_argument("--programs", nargs=2, metavar=("FSE_LAB", "CLIENT"), help="use these, and build nothing")
    options = parser.parse_args()
    options.chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not options.chromium:
        raise Failure("chromium is not on PATH, and CHROMIUM is not set")
    options.lab, options.client = options.programs or build()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    header = "| link | sender | picture_use | frozen_s | fps | jitter_buffer_ms | key_frames |"
    print(header, "|---|---|--:|--:|--:|--:|--:|", sep="\n", flush=True)
    for scenario in options.scenarios:
        for name in options.only or SENDERS:
            runs = []
            for seed in range(1, options.runs + 1):
                with Run(options, seed) as run:
                    runs.append(run.measure(scenario, SENDERS[name]))
            medians = [statistics.median(run[key] for run in runs) for key in runs[0]]
            print("| {} | {} | {:.2f} | {:.1f} | {:.1f} | {:.0f} | {:.0f} |".format(scenario, name, *medians), flush=True)


if __name__ == "__main__":
    try:
        main()
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")
