//! The `play` example.

use std::io::Write;

use tempfile::NamedTempFile;

use crate::browser::Browser;
use crate::programs::{Server, alone, example};

/// An IVF file at 30 frames a second. Each frame has a VP8 key frame's header, and then zeros.
fn film(sizes: impl Iterator<Item = u32>) -> Vec<u8> {
    let mut file = b"DKIF\0\0\x20\0VP80\x40\x01\xf0\0\x1e\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0".to_vec();
    for (timestamp, size) in (0u64..).zip(sizes) {
        let mut frame = b"\x10\x02\0\x9d\x01\x2a\x40\x01\xf0\0".to_vec();
        frame.resize(size as usize, 0);
        file.extend([&size.to_le_bytes()[..], &timestamp.to_le_bytes(), &frame].concat());
    }
    file
}

fn saved(bytes: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}

#[test]
fn a_file_that_cannot_be_played_is_refused_with_the_cause() {
    let whole = film([100, 100].into_iter());
    let vp9 = [&whole[..8], b"VP90", &whole[12..]].concat();
    for (bytes, cause) in [
        (&b"a text"[..], "not an IVF file"),
        (&vp9, "VP90"),
        (&whole[..32], "no frames"),
        (&whole[..whole.len() - 1], "cut short"),
    ] {
        let output = example("play").arg(saved(bytes).path()).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(cause), "{message}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_film_that_turns_from_quiet_to_busy_arrives_whole() {
    let _turn = alone();
    let file = saved(&film((0..150).map(|frame| if frame < 60 { 100 } else { 25_000 })));
    let server = Server::start("play", &[file.path().to_str().unwrap(), "--link", "50Mbit,75ms"]);
    Browser::chromium(&server.page)
        .wait_for("(await inbound('video'))[0]?.bytesReceived >= 90 * 25000");
}
