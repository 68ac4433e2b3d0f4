//! The link against closed-form results.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};
use fse_lab::Scenario;
use fse_net::link::{Link, LinkConfig, QueueLimit, UdpLink};
use rand::{RngExt, SeedableRng};

/// 10 ms at 1 Mbit/s.
const PACKET: DataSize = DataSize::bytes(1250);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn megabit() -> LinkConfig {
    LinkConfig::new().capacity(Bitrate::mbps(1))
}

/// Each arrival's packet number and its time in the link, in milliseconds.
fn pass(config: LinkConfig, departures: impl IntoIterator<Item = Duration>) -> Vec<(usize, f64)> {
    let (mut link, mut arrivals) = (Link::<(usize, Duration)>::new(config, 1).unwrap(), Vec::new());
    for (number, sent) in departures.into_iter().chain([Duration::MAX]).enumerate() {
        while let Some(now) = link.next_event().filter(|&next| next <= sent) {
            arrivals.extend(
                link.receive(now)
                    .map(|(number, sent)| (number, (now - sent).as_nanos() as f64 / 1e6)),
            );
        }
        if sent < Duration::MAX {
            link.send(sent, PACKET, (number, sent));
        }
    }
    arrivals
}

fn every(gap_ms: u64, count: u64) -> impl Iterator<Item = Duration> {
    (0..count).map(move |number| ms(gap_ms * number))
}

fn mean_delay(arrivals: &[(usize, f64)]) -> f64 {
    arrivals.iter().map(|&(_, delay)| delay).sum::<f64>() / arrivals.len() as f64
}

#[test]
fn a_burst_leaves_at_the_links_rate_and_the_queue_drops_its_tail() {
    for queue in [QueueLimit::Packets(3), QueueLimit::Size(PACKET * 3.0), QueueLimit::Time(ms(30))]
    {
        assert_eq!(
            pass(megabit().delay(ms(50)).queue(queue), every(0, 9)),
            [(0, 60.0), (1, 70.0), (2, 80.0), (3, 90.0)]
        );
    }
}

#[test]
fn capacity_follows_its_steps_through_zero() {
    let config =
        megabit().capacity_from(ms(100), Bitrate::ZERO).capacity_from(ms(250), Bitrate::mbps(2));
    assert_eq!(pass(config, every(100, 4)), [(0, 10.0), (1, 155.0), (2, 60.0), (3, 5.0)]);
}

#[test]
fn poisson_arrivals_wait_as_in_an_m_d_1_queue() {
    // At a load of 0.8: 0.8 / (2 * 0.2) service times of waiting, and one of service.
    let (mut random, mut now) = (rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1), Duration::ZERO);
    let departures = (0..400_000).map(|_| {
        now += Duration::from_secs_f64(-0.0125 * (1.0 - random.random::<f64>()).ln());
        now
    });
    let mean = mean_delay(&pass(megabit().queue(QueueLimit::Packets(10_000)), departures));
    assert!((mean - 30.0).abs() < 0.8, "{mean}");
}

#[test]
fn loss_has_the_set_ratio_and_burst_length() {
    for (burst, expected) in [(1.0, 1.0 / 0.95), (4.0, 4.0)] {
        let arrivals = pass(LinkConfig::new().loss(0.05).loss_burst(burst), every(1, 400_000));
        let lost = (400_000 - arrivals.len()) as f64;
        let bursts = arrivals.windows(2).filter(|pair| pair[1].0 > pair[0].0 + 1).count() as f64;
        assert!(
            (lost / 400_000.0 - 0.05).abs() < 0.003 && (lost / bursts - expected).abs() < 0.15,
            "{lost} in {bursts}"
        );
    }
}

#[test]
fn jitter_is_uniform_and_keeps_the_order() {
    let sparse = pass(LinkConfig::new().jitter(ms(30)), every(40, 20_000));
    assert!(
        (mean_delay(&sparse) - 15.0).abs() < 0.2 && sparse.iter().all(|&(_, delay)| delay <= 30.0)
    );
    assert!(
        pass(LinkConfig::new().jitter(ms(30)), every(1, 5000))
            .iter()
            .map(|&(number, _)| number)
            .eq(0..5000)
    );
}

#[test]
fn reordering_and_duplication_have_their_set_ratios() {
    let arrivals = pass(LinkConfig::new().reorder(0.1, ms(15)), every(10, 50_000));
    let overtaken = arrivals.windows(2).filter(|pair| pair[1].0 < pair[0].0).count();
    // A held packet is overtaken unless the next is held too.
    assert!(arrivals.len() == 50_000 && overtaken.abs_diff(4500) < 200, "{overtaken}");
    assert!(pass(LinkConfig::new().duplicate(0.1), every(10, 50_000)).len().abs_diff(55_000) < 200);
}

#[test]
fn an_outage_swallows_what_is_sent_during_it() {
    assert_eq!(pass(LinkConfig::new().outage(ms(10)..ms(30)), every(10, 4)), [(0, 0.0), (3, 0.0)]);
}

#[test]
fn a_policer_passes_its_burst_and_its_rate_without_delay() {
    let arrivals =
        pass(LinkConfig::new().policer(Bitrate::mbps(1), PACKET * 20.0), every(1, 10_000));
    assert_eq!((arrivals.len(), mean_delay(&arrivals)), (20 + 999, 0.0));
}

#[test]
fn codel_drops_on_its_square_root_schedule() {
    // The queue stands from 50 ms on. Drops follow after 100 ms, and then 100 / sqrt(n) ms apart.
    let arrivals = pass(megabit().queue(QueueLimit::Packets(1000)).codel(), every(5, 200));
    let gaps = arrivals.windows(2).filter(|pair| pair[1].0 > pair[0].0 + 1);
    let times: Vec<_> = gaps.map(|pair| 5.0 * pair[0].0 as f64 + pair[0].1).take(5).collect();
    for (time, after_first) in times.iter().zip([0.0, 100.0, 170.7, 228.4, 278.4]) {
        assert!((0.0..10.0).contains(&(time - times[0] - after_first)), "{times:?}");
    }
    assert!(times.len() == 5 && (120.0..=160.0).contains(&times[0]), "{times:?}");
}

#[test]
fn invalid_settings_are_refused_by_name() {
    let error = |config| Link::<()>::new(config, 1).unwrap_err().to_string();
    assert!(error(LinkConfig::new().loss(f64::NAN)).contains("loss is NaN"));
    assert!(error(LinkConfig::new().delay(Duration::MAX)).contains("delay is"));
}

/// What one entry of cross traffic gets, beside a track that sends nothing.
fn cross_kbps(link: &str, cross: &str) -> u64 {
    let text = format!(
        "duration = '300s'\nmeasure_from = '30s'\ntrack = {{ max = '0kbit' }}\nlink = {{ {link} }}\ncross = {{ {cross} }}"
    );
    text.parse::<Scenario>().unwrap().run().unwrap().cross[0].kbps
}

#[test]
fn cross_traffic_meets_its_models() {
    assert_eq!(
        cross_kbps(
            "capacity = '5Mbit'",
            "kind = 'udp', rate = [['0s', '1Mbit'], ['165s', '0kbit']]"
        ),
        500
    );
    for kind in ["kind = 'reno'", "kind = 'cubic'"] {
        assert!(cross_kbps("capacity = '5Mbit', delay = '50ms', queue = '100ms'", kind) > 4950);
    }
    // Mathis et al.: 1.22 * 12 kbit / (100 ms * sqrt(0.005)) = 2070 kbit/s.
    let reno = cross_kbps("capacity = '100Mbit', delay = '50ms', loss = '0.5%'", "kind = 'reno'");
    assert!(reno.abs_diff(2070) < 250, "{reno}");
    // RFC 9438, equation 7: 1.054 * (0.1 / 0.0001)^0.75 = 187 packets per round trip.
    let cubic =
        cross_kbps("capacity = '200Mbit', delay = '50ms', loss = '0.01%'", "kind = 'cubic'");
    assert!((17_000..32_000).contains(&cubic), "{cubic}");
    // Ten flows fetch 27.5 packets in two round trips, and then idle for a second.
    let short = cross_kbps(
        "capacity = '100Mbit', delay = '50ms'",
        "kind = 'short-tcp', count = 10, parallel = 1, idle = '1s'",
    );
    assert!(short.abs_diff(2680) < 200, "{short}");
}

#[tokio::test]
async fn real_datagrams_cross_both_ways_and_only_on_loopback() {
    let bind = || tokio::net::UdpSocket::bind("127.0.0.1:0");
    let (caller, target, mut buffer) = (bind().await.unwrap(), bind().await.unwrap(), [0; 16]);
    let link = UdpLink::start(
        target.local_addr().unwrap(),
        megabit().delay(ms(50)),
        megabit().delay(ms(30)),
        1,
    )
    .await
    .unwrap();
    let start = std::time::Instant::now();
    caller.send_to(b"ping", link.address()).await.unwrap();
    let (len, from) = target.recv_from(&mut buffer).await.unwrap();
    target.send_to(&buffer[..len], from).await.unwrap();
    assert_eq!((caller.recv(&mut buffer).await.unwrap(), &buffer[..4]), (4, &b"ping"[..]));
    assert!(start.elapsed() >= ms(80));

    let refused = UdpLink::start("192.0.2.1:9".parse().unwrap(), megabit(), megabit(), 1).await;
    assert!(refused.unwrap_err().to_string().contains("192.0.2.1:9"));
}

#[test]
fn no_line_ending_or_space_hides_a_candidate() {
    let sdp =
        "v=0\r\n\ra=candidate:1\ra=candidate:2\n a=candidate:3\r\na= \tcandidate:4\r\na=mid:0\r\n";
    assert_eq!(fse_net::link::without_candidates(sdp), "v=0\r\na=mid:0\r\n");
}
