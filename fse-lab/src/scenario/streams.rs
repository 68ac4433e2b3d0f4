//! A seeded family of ordinary streams, each on a clean link with plenty of room for it.

use std::ops::Range;

use rand::RngExt;

use super::family::log_uniform;

pub(crate) const MEMBERS: Range<u64> = 0..2000;

/// Keeps a key frame within the pacer's queue and the stack's buffer of packets to repair.
const MAX_KEY_FRAME_BYTES: f64 = 1e6;
/// IP, UDP, SRTP and RTP with its extension.
const HEADER_BYTES: f64 = 64.0;

/// Member `number` as a scenario file.
pub(crate) fn text(number: u64) -> String {
    let random = &mut crate::random(number, 8699);
    let fps = match random.random_bool(0.5) {
        true => [15.0, 24.0, 30.0, 60.0][random.random_range(0..4)],
        false => (log_uniform(random, 0.1..120.0) * 10.0).round() / 10.0,
    };
    let times = log_uniform(random, 1.0..200.0).round();
    let frames_per_key = (log_uniform(random, 1.0..10.0) * fps).ceil();
    let key_seconds = frames_per_key / fps * times / (frames_per_key - 1.0 + times);
    let kbps = log_uniform(random, 100.0..5000.0).min(MAX_KEY_FRAME_BYTES / 125.0 / key_seconds);
    let source = ["even", "statistical", "fixed", "forwarded"][random.random_range(0..4)];
    let max =
        if random.random_bool(0.5) { format!("max = \"{kbps:.0}kbit\"\n") } else { "".into() };
    let feedback = ["twcc", "rfc8888", "none"][random.random_range(0..3)];
    let rtx = random.random_bool(0.5);

    let on_wire = kbps + (fps + kbps * 125.0 / 1180.0) * HEADER_BYTES / 125.0;
    let capacity = on_wire * log_uniform(random, 3.0..100.0);
    let delay = log_uniform(random, 1.0..100.0);
    let jitter = if random.random_bool(0.5) { random.random_range(0.0..5.0) } else { 0.0 };
    let queue = if random.random_bool(0.5) { "10MB" } else { "300ms" };
    format!(
        "description = \"Member {number} of the family of streams\"\nduration = \"45s\"\nmeasure_from = \"10s\"\n\n\
         [link]\ncapacity = \"{capacity:.0}kbit\"\ndelay = \"{delay:.1}ms\"\nqueue = \"{queue}\"\njitter = \"{jitter:.1}ms\"\n\n\
         [[connection]]\nfeedback = \"{feedback}\"\nrtx = {rtx}\n\n\
         [[track]]\nsource = \"{source}\"\nrate = \"{kbps:.0}kbit\"\n{max}frame_rate = \"{fps}fps\"\n\
         key_frame_interval = \"{:.3}s\"\nkey_frame_size = \"{times}x\"\n",
        (frames_per_key - 0.5) / fps,
    )
}
