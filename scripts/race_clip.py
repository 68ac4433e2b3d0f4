"""The clip that every sender in a race films. `race/clip.js` is the browser's side of it.

It loops by the wall clock, and each picture has its number in a strip along the bottom. So a viewer
can tell of any frame what it should look like, and when it was captured.
"""
import contextlib
import subprocess
import time
from typing import IO

WIDTH, HEIGHT, FRAME_RATE = 640, 360, 30
PICTURE = WIDTH * HEIGHT * 3 // 2
BITS, STRIP = 10, 24
# A frame's age is known only up to the clip's length, so a shorter one is repeated.
SECONDS = 20


class ClipError(Exception):
    pass


class Clip:
    def __init__(self, path: str | None) -> None:
        source = ["-stream_loop", "-1", "-i", path] if path else ["-f", "lavfi", "-i", "testsrc2=1280x720:30,noise=alls=12:allf=t"]
        fit = f"fps={FRAME_RATE},scale={WIDTH}:{HEIGHT}:force_original_aspect_ratio=increase,crop={WIDTH}:{HEIGHT}"
        output = ["-vf", fit, "-frames:v", str(SECONDS * FRAME_RATE), "-pix_fmt", "yuv420p", "-f", "rawvideo", "-"]
        done = subprocess.run(["ffmpeg", "-v", "error", "-nostdin", *source, *output], stdout=subprocess.PIPE)
        if done.returncode or not done.stdout:
            raise ClipError(f"ffmpeg could not read {path}")
        self.pictures = bytearray(done.stdout)
        self.count = len(self.pictures) // PICTURE
        for number in range(self.count):
            # Each bit is a light and a dark block, in either order, so no threshold is needed.
            shades = [(32, 224)[(number >> bit & 1) ^ side] for bit in range(BITS) for side in (0, 1)]
            row = b"".join(bytes([shade]) * (WIDTH // len(shades)) for shade in shades)
            end = number * PICTURE + WIDTH * HEIGHT
            self.pictures[end - STRIP * WIDTH:end] = row * STRIP

    def film(self, pipe: IO[bytes]) -> None:
        """Writes live Y4M until the reader goes."""
        with contextlib.suppress(BrokenPipeError), pipe:
            pipe.write(f"YUV4MPEG2 W{WIDTH} H{HEIGHT} F{FRAME_RATE}:1\n".encode())
            while True:
                number, part = divmod(time.time() * FRAME_RATE, 1)
                time.sleep((1 - part) / FRAME_RATE)
                start = (int(number) + 1) % self.count * PICTURE
                pipe.write(b"FRAME\n" + self.pictures[start:start + PICTURE])
                pipe.flush()
