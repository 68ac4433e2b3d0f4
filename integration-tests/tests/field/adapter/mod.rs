//! The encoder adapter in virtual time, over seeded families of links.

mod formats;
mod rates;
mod studio;
mod viewers;

use std::ops::Range;
use std::time::Duration;

use fse_net::link::LinkConfig;
use integration_tests::rig::link;
use rand::RngExt;

const SEEDS: Range<u64> = 0..8;

/// A steady link with a capacity in this range of kbit/s, and that capacity.
fn draw(seed: u64, kbps: Range<u64>) -> (LinkConfig, f64) {
    let random = &mut fse_net::unstable::random(seed, 2);
    let kbps = random.random_range(kbps);
    (link(kbps).delay(Duration::from_millis(random.random_range(10..50))), kbps as f64)
}
