use fse_core::{Bitrate, DataSize};

use super::fixture::*;
use crate::engine::estimate::fit::Fit;

/// Each packet is its size in bytes, its departure and its arrival.
fn rate(packets: &[(u64, u64, u64)]) -> Option<Bitrate> {
    let mut fit = Fit::default();
    for &(size, sent, arrival) in packets {
        fit.add(DataSize::bytes(size), ms(sent), ms(arrival));
    }
    fit.rate()
}

#[test]
fn a_rate_takes_three_packets() {
    let packets = [(1250, 0, 500), (1250, 5, 510), (1250, 10, 520)];
    assert_eq!(rate(&packets[..2]), None);
    assert_eq!(rate(&packets), Some(kbps(1000)));
}

#[test]
fn a_train_that_arrives_bunched_shows_only_the_rate_at_which_it_left() {
    assert_eq!(rate(&[(1250, 0, 500), (1250, 20, 501), (1250, 40, 502)]), Some(kbps(500)));
}

#[test]
fn a_departure_gap_belongs_to_the_packet_before_it() {
    assert_eq!(rate(&[(1250, 0, 500), (250, 10, 500), (625, 12, 500)]), Some(kbps(1000)));
}

#[test]
fn an_arrival_gap_belongs_to_the_packet_after_it() {
    assert_eq!(rate(&[(1250, 0, 500), (250, 0, 502), (625, 0, 507)]), Some(kbps(1000)));
}

#[test]
fn a_late_last_packet_counts_less_than_between_first_and_last() {
    // Those two alone would give 750 kbit/s. The line rises 13 ms per packet.
    let packets = [(1250, 0, 500), (1250, 0, 510), (1250, 0, 520), (1250, 0, 540)];
    assert_eq!(rate(&packets), Some(Bitrate::bps(769_231)));
}

#[test]
fn packets_that_leave_and_arrive_all_at_once_show_no_rate() {
    assert_eq!(rate(&[(1250, 0, 500); 3]), None);
}
