#!/usr/bin/env python3
"""Runs the `client` and `sfu` examples against FFmpeg, MediaMTX and aiortc, on loopback.

In every case the viewer is aiortc, which decodes the video and sends no transport feedback. It needs
`ffmpeg` and `mediamtx` on PATH, and the Python package `aiortc`.
"""
import argparse
import asyncio
import contextlib
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

try:
    import aioice.ice
    import aiortc
except ImportError as error:
    sys.exit(f"error: {error}; try `pip install aiortc`")

PATIENCE = 20
WARM_UP, WATCH = 5, 10
# Every source has 30 frames a second.
LEAST_FPS, LONGEST_GAP = 25, 0.5
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# The examples take their token from the environment.
TOKEN = os.environ["FSE_TOKEN"] = secrets.token_hex(16)
# aiortc would leave loopback out, and use every other interface.
aioice.ice.get_host_addresses = lambda *_, **__: ["127.0.0.1"]


class Failure(Exception):
    pass


def build():
    """Returns the paths of `client` and `sfu`."""
    command = "cargo build --release -p examples --example client --example sfu"
    done = subprocess.run([*command.split(), "--message-format=json-render-diagnostics"],
                          cwd=Path(__file__).resolve().parent.parent, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise Failure("the build failed")
    built = [json.loads(line).get("executable") for line in done.stdout.splitlines()]
    paths = {Path(path).stem: path for path in built if path}
    return paths["client"], paths["sfu"]


def free_port(kind):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Case(contextlib.ExitStack):
    """Each case starts its programs, and returns the URL to watch. Leaving it ends them."""

    def __init__(self, client, sfu):
        super().__init__()
        self.client, self.sfu = client, sfu

    def start(self, *command):
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def wait_for(self, process, pattern):
        for line in process.stdout:
            if found := re.search(pattern, line):
                return found[0]
        raise Failure(f"{process.args[0]} has ended")

    def serve(self, program, *flags):
        return self.wait_for(self.start(program, "--listen", "127.0.0.1:0", *flags), r"http://[\d.:]+")

    def ffmpeg_to_sfu(self):
        url = self.serve(self.sfu)
        # A still picture of noise makes key frames of about 100 kB, and next to nothing between them.
        still = "color=gray:size=448x252:rate=30,noise=alls=60"
        self.start("ffmpeg", "-loglevel", "error", "-re", "-f", "lavfi", "-i", still, "-re", "-f", "lavfi",
                   "-i", "sine=sample_rate=48000", "-c:v", "libx264", "-profile:v", "baseline", "-preset",
                   "ultrafast", "-tune", "zerolatency", "-qp", "26", "-g", "60", "-pix_fmt", "yuv420p",
                   "-c:a", "libopus", "-ac", "2", "-ts_buffer_size", "4000000", "-authorization", TOKEN,
                   "-f", "whip", f"{url}/whip")
        return f"{url}/whep"

    def client_to_aiortc(self):
        return self.serve(self.client, "--track", "high:1Mbit") + "/whep"

    def client_to_mediamtx(self, *flags):
        http = f"127.0.0.1:{free_port(socket.SOCK_STREAM)}"
        config = Path(self.enter_context(tempfile.TemporaryDirectory())) / "mediamtx.yml"
        config.write_text(json.dumps({
            **dict.fromkeys(["rtsp", "rtmp", "hls", "srt", "webrtcIPsFromInterfaces"], False),
            "webrtcAddress": http,
            "webrtcLocalUDPAddress": f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}",
            "webrtcAdditionalHosts": ["127.0.0.1"],
            "paths": {"all_others": None},
        }))
        server = self.start("mediamtx", config)
        self.wait_for(server, r"\[WebRTC\]")
        self.start(self.client, "--whip", f"http://{http}/test/whip", *flags)
        self.wait_for(server, "is available|is publishing")
        return f"http://{http}/test/whep"

    def simulcast_to_mediamtx(self):
        return self.client_to_mediamtx("--simulcast")


CASES = ["ffmpeg_to_sfu", "client_to_aiortc", "client_to_mediamtx", "simulcast_to_mediamtx"]


def post(url, offer):
    headers = {"Content-Type": "application/sdp", "Authorization": f"Bearer {TOKEN}"}
    request = urllib.request.Request(url, offer.encode(), headers)
    try:
        return DIRECT.open(request, timeout=PATIENCE).read().decode()
    except urllib.error.HTTPError as error:
        raise Failure(f"{url} answered {error.code}: {error.read().decode()}") from None


async def watch(url):
    """Returns the frames decoded in a second, and the longest gap between two of them."""
    viewer = aiortc.RTCPeerConnection(aiortc.RTCConfiguration(iceServers=[]))
    try:
        receiver = viewer.addTransceiver("video", "recvonly").receiver
        await viewer.setLocalDescription(await viewer.createOffer())
        answer = await asyncio.to_thread(post, url, viewer.localDescription.sdp)
        await viewer.setRemoteDescription(aiortc.RTCSessionDescription(answer, "answer"))
        times = []
        while not times or times[-1] < times[0] + WARM_UP + WATCH:
            await asyncio.wait_for(receiver.track.recv(), PATIENCE)
            times.append(time.monotonic())
        gaps = [after - before for before, after in zip(times, times[1:]) if after > times[0] + WARM_UP]
        return len(gaps) / sum(gaps), max(gaps)
    except asyncio.TimeoutError:
        raise Failure(f"no frame for {PATIENCE} s") from None
    finally:
        await viewer.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=CASES, help="only this case; repeatable")
    parser.add_argument("--programs", nargs=2, metavar=("CLIENT", "SFU"), help="use these, and build nothing")
    options = parser.parse_args()
    for program in ("ffmpeg", "mediamtx"):
        if not shutil.which(program):
            raise Failure(f"{program} is not on PATH")
    programs, failed = options.programs or build(), []
    for name in options.only or CASES:
        try:
            with Case(*programs) as case:
                fps, gap = asyncio.run(watch(getattr(case, name)()))
            print(f"{name}: {fps:.1f} frames a second, longest gap {gap:.2f} s", flush=True)
            if fps < LEAST_FPS or gap > LONGEST_GAP:
                failed.append(name)
        except Failure as error:
            print(f"{name}: {error}", flush=True)
            failed.append(name)
    if failed:
        raise Failure(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    try:
        main()
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")
