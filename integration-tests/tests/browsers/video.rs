//! The `client` example's `--video`, `--deadline` and `--shared-encoder`, and the GStreamer example.

use std::io::Write;
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;

use crate::browser::Browser;
use crate::programs::{Process, Server, alone, example, failure, wait_until};

/// Y4M of noise under a drifting ramp, which takes any rate.
fn film(fields: &str, (width, height): (usize, usize), frames: usize) -> Vec<u8> {
    let mut film = format!("YUV4MPEG2 W{width} H{height} {fields}\n").into_bytes();
    for frame in 0..frames {
        film.extend(b"FRAME\n");
        let luma =
            |at: usize| ((at % width + 3 * frame) % 128) as u8 + 40 + rand::random::<u8>() % 24;
        film.extend((0..width * height).map(luma));
        film.extend(vec![128; 2 * width.div_ceil(2) * height.div_ceil(2)]);
    }
    film
}

fn saved(bytes: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}

fn filming(name: &str, file: &NamedTempFile, flags: &[&str]) -> Server {
    Server::run(example(name).arg("--video").arg(file.path()).args(flags))
}

#[test]
fn a_video_that_cannot_be_filmed_is_refused_with_the_cause() {
    let whole = film("F30:1", (32, 32), 1);
    for (bytes, cause) in [
        (&b""[..], "empty"),
        (b"\0\0\0\x20ftypisom", "not Y4M"),
        (&film("F30:1 C444", (32, 32), 1), "C444"),
        (&film("F30:1 C420p10", (32, 32), 1), "C420p10"),
        (&film("F0:0", (32, 32), 1), "frame rate is NaN"),
        (&film("Ip", (32, 32), 1), "no frame rate"),
        (&film("F30:1", (8, 8), 1), "8x8"),
        (b"YUV4MPEG2 W4000000000 H32 F30:1\nFRAME\n", "width is 4000000000"),
        (&whole[..whole.len() - 1], "no whole frame"),
        (&[&whole[..], b"more of it\n"].concat(), "not of the size"),
    ] {
        let file = saved(bytes);
        let message = failure(
            example("client").args(["--listen", "127.0.0.1:0", "--video"]).arg(file.path()),
        );
        assert!(message.contains(cause), "{cause}: {message}");
    }
    assert!(failure(example("client").args(["--video", "missing.y4m"])).contains("missing.y4m"));
    assert!(failure(example("client").args(["--deadline", "1ms"])).contains("10ms and 5s"));
}

#[test]
fn the_client_ends_with_the_video_on_its_standard_input() {
    let mut client = example("client");
    client.args(["--listen", "127.0.0.1:0", "--video", "-"]).stdin(Stdio::piped());
    let mut client = Process(client.stdout(Stdio::piped()).spawn().unwrap());
    client.0.stdin.take().unwrap().write_all(&film("F30:1", (32, 32), 20)).unwrap();
    wait_until("it ends", || client.0.try_wait().unwrap().is_some());
    let output = std::io::read_to_string(client.0.stdout.take().unwrap()).unwrap();
    assert!(client.0.wait().unwrap().success() && output.contains("has ended"), "{output}");
}

#[test]
#[ignore = "needs Chromium"]
fn a_file_loops_at_its_frame_rate_and_shrinks_on_a_narrow_link() {
    let _turn = alone();
    // Its sides are odd, and its last frame is cut short.
    let bytes = film("F20:1 Ip A1:1 C420mpeg2 XYSCSS=420MPEG2", (641, 361), 11);
    let file = saved(&bytes[..bytes.len() - 9]);
    let server = filming("client", &file, &["--track", "low:3Mbit", "--link", "3Mbit"]);
    let mut page = Browser::chromium(&server.page);
    let playing = |height| {
        format!(
            "await measure(2000).then(([it]) => it?.height {height} && Math.abs(it.frames - 40) < 5)"
        )
    };
    page.wait_for(&playing("== 360"));
    page.run("setCapacity(100)");
    page.wait_for(&playing("< 360"));
    page.run("setCapacity(3000)");
    page.wait_for(&playing("== 360"));
}

#[test]
#[ignore = "needs Chromium and FFmpeg"]
fn a_film_from_ffmpeg_plays_in_real_time_however_fast_it_comes() {
    let _turn = alone();
    let flags =
        "-v error -f lavfi -i testsrc2=size=320x240:rate=25 -pix_fmt yuv420p -f yuv4mpegpipe -";
    let mut ffmpeg =
        Process::start(Command::new("ffmpeg").args(flags.split(' ')).stdout(Stdio::piped()));
    let mut client = example("client");
    client.args(["--listen", "127.0.0.1:0", "--video", "-"]).stdin(ffmpeg.0.stdout.take().unwrap());
    let server = Server::of(Process(client.stdout(Stdio::piped()).spawn().unwrap()));
    Browser::chromium(&server.page).wait_for(
        "await measure(2000).then(all => all.length == 2 && all.every(it => it.height == 240 && Math.abs(it.frames - 50) < 5))",
    );
}

#[test]
#[ignore = "needs Chromium"]
fn with_a_short_deadline_the_browser_holds_no_frame_back() {
    let _turn = alone();
    // The wait is counted from a frame's first packet, which this link brings just before its last.
    for (flags, wait) in [(&[][..], "> 5"), (&["--deadline", "50ms"], "< 2.5")] {
        let flags = [&["--track", "low:200kbit", "--link", "20Mbit"], flags].concat();
        let server = Server::start("client", &flags);
        Browser::chromium(&server.page).wait_for(&format!(
            "await measure(3000).then(([it]) => it?.frames > 80 && it.buffer_ms {wait})"
        ));
    }
}

/// Two browsers watch one encoder. One's link narrows, widens again, and then it leaves.
fn share_an_encoder(server: &Server) {
    let (mut good, mut bad) = (Browser::chromium(&server.page), Browser::chromium(&server.page));
    let plays = "await measure(3000).then(([it]) => it?.frames > 70 && it.kbps > 1100)";
    good.wait_for(plays);
    bad.wait_for(plays);
    bad.run("setCapacity(200)");
    bad.wait_for(
        "await measure(5000).then(([it]) => it.frames > 0 && it.frames < 60 && it.kbps < 220)",
    );
    good.wait_for("await measure(6000).then(([it]) => it.frames > 150 && it.kbps > 1100 && it.keys >= 1 && it.keys <= 4)");
    bad.run("setCapacity(4000)");
    bad.wait_for(plays);
    drop(bad);
    good.wait_for(plays);
}

#[test]
#[ignore = "needs Chromium"]
fn a_slow_viewer_of_a_shared_encoder_spoils_nothing_for_the_other() {
    let _turn = alone();
    share_an_encoder(&Server::start(
        "client",
        &["--shared-encoder", "--track", "low:1500kbit", "--link"],
    ));
}

#[cfg(feature = "gstreamer")]
#[test]
#[ignore = "needs Chromium"]
fn each_of_gstreamers_encoders_fills_a_link_and_shrinks_for_a_narrow_one() {
    let _turn = alone();
    let file = saved(&film("F30:1", (644, 360), 30));
    for encoder in ["x264", "vp8", "openh264"] {
        let server = filming("gstreamer", &file, &["--encoder", encoder, "--link", "1500kbit"]);
        let mut page = Browser::chromium(&server.page);
        page.wait_for("await measure(2000).then(([it]) => it?.height == 360 && it.frames > 45 && it.kbps > 1100 && it.kbps < 1500 && !it.keys)");
        page.run("setCapacity(150)");
        page.wait_for("await measure(2000).then(([it]) => it.height < 360 && it.frames > 20 && it.kbps < 150)");
        // Only a key frame on request lets a second viewer in.
        Browser::chromium(&server.page)
            .wait_for("await measure(1000).then(([it]) => it?.frames > 10)");
    }
}
