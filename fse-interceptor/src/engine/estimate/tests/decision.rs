use fse_core::DataSize;

use super::fixture::*;
use crate::engine::estimate::{Progress, Train};

/// Sends packets 10 ms apart, for a train of 3000 bytes and three packets.
fn progress(sizes: &[u64]) -> Progress {
    let size = DataSize::bytes(3000);
    let train = Train { rate: kbps(1000), size, packets: 3, padding_len: 1000, deadline: at(1500) };
    let mut progress = Progress::default();
    for (index, &size) in (1..).zip(sizes) {
        progress.on_sent(at(index * 10), DataSize::bytes(size), &train);
    }
    progress
}

#[test]
fn a_train_is_complete_with_both_its_size_and_its_packets() {
    let Progress { size, packets, first, last } = progress(&[1000, 1000, 1000]);
    assert_eq!((size.as_bytes(), packets, first, last), (3000, 3, Some(at(10)), Some(at(30))));
}

#[test]
fn a_train_that_lacks_a_byte_or_a_packet_is_incomplete() {
    assert_eq!(progress(&[1000, 1000, 999]).last, None);
    assert_eq!(progress(&[1500, 1500]).last, None);
}
