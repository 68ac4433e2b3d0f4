//! Peers that lack something, and packets that were forwarded.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fse_interceptor::{Builder, FlowConfig, State};
use rtc::rtcp::payload_feedbacks::receiver_estimated_maximum_bitrate::ReceiverEstimatedMaximumBitrate;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use integration_tests::rig::{AUDIO, EXTENSION, Reports, Rig, VIDEO, link, stream};

struct CountWarnings(Arc<AtomicUsize>);

impl<S: tracing::Subscriber> Layer<S> for CountWarnings {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        self.0.fetch_add(
            usize::from(*event.metadata().level() == tracing::Level::WARN),
            Ordering::Relaxed,
        );
    }
}

#[test]
fn audio_without_the_extension_counts_as_sent_and_never_as_lost() {
    let mut rig = Rig::new(link(500));
    rig.extension_on_audio = false;
    rig.add(VIDEO, FlowConfig::new());
    rig.add(AUDIO, FlowConfig::new());
    rig.run(15.0);
    assert!(!rig.run_until(15.0, |rig| rig.control.stats().loss > 0.0));
    assert!(rig.recent(AUDIO..AUDIO + 1, 15.0).all(|sent| !sent.header.extension));
    assert!(rig.kbps(AUDIO, 15.0) >= 54 && rig.kbps(AUDIO, 15.0) + rig.kbps(VIDEO, 15.0) > 485);
    assert!(rig.estimate_kbps().abs_diff(500) < 25, "{:?}", rig.control.stats());
}

#[test]
fn without_transport_feedback_reports_and_remb_set_the_rate() {
    let warnings = Arc::new(AtomicUsize::new(0));
    let _log = tracing::subscriber::set_default(
        tracing_subscriber::registry().with(CountWarnings(warnings.clone())),
    );
    let mut rig = Rig::with(Builder::new(), link(1000), Reports::ReceiverReportsOnly);
    rig.add(VIDEO, FlowConfig::new());
    rig.run(60.0);
    assert_eq!(
        (rig.control.stats().state, warnings.load(Ordering::Relaxed)),
        (State::NoFeedback, 1)
    );
    assert!(
        (800..1200).contains(&rig.estimate_kbps()) && rig.kbps(VIDEO, 20.0) > 600,
        "{:?}",
        rig.control.stats()
    );

    rig.inject(Box::new(ReceiverEstimatedMaximumBitrate {
        bitrate: 400_000.0,
        ..Default::default()
    }));
    rig.run(5.0);
    assert_eq!(rig.estimate_kbps(), 400);
}

#[test]
fn without_rtx_repeats_are_no_loss_and_probes_stay_between_frames() {
    let mut rig = Rig::new(link(2000).loss(0.02));
    rig.rtx = false;
    rig.add(VIDEO, FlowConfig::new());
    rig.run(10.0);
    let losses: f64 = (0..50).map(|_| (rig.run(1.0), rig.control.stats().loss).1).sum();
    assert!((0.015..0.025).contains(&(losses / 50.0)), "{losses}");
    assert!(rig.kbps(VIDEO, 50.0) > 1900 && rig.control.stats().flows[0].sent_repairs > 150);

    let mut first_copies: Vec<&integration_tests::rig::Sent> = Vec::new();
    for sent in &rig.sent {
        match first_copies.get(usize::from(sent.header.sequence_number) - 1) {
            // SRTP would reuse its nonce for anything else.
            Some(original) => assert_eq!(
                (&original.header, original.payload_len),
                (&sent.header, sent.payload_len)
            ),
            None => first_copies.push(sent),
        }
        assert!(
            usize::from(sent.header.sequence_number) <= first_copies.len(),
            "the numbers have a gap"
        );
    }
    let before_padding: Vec<_> = first_copies
        .windows(2)
        .filter(|pair| pair[1].payload_len == 0)
        .map(|pair| pair[0])
        .collect();
    assert!(
        !before_padding.is_empty()
            && before_padding.iter().all(|sent| sent.header.marker || sent.payload_len == 0)
    );
}

#[test]
fn the_publishers_transport_number_is_replaced() {
    let mut rig = Rig::new(link(2000));
    rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).header.set_extension(EXTENSION, vec![0xAB, 0xCD].into()).unwrap();
    rig.run(10.0);
    for (sent, number) in rig.sent.iter().zip(0_u16..) {
        assert_eq!(
            (sent.header.extensions.len(), &sent.header.extensions[0].payload[..]),
            (1, &number.to_be_bytes()[..])
        );
    }
    rig.assert_holds(2000, 5.0);
}

#[test]
fn gaps_in_forwarded_rtp_are_not_our_loss() {
    for reports in [Reports::Twcc, Reports::Rfc8888] {
        let mut rig = Rig::settled(link(2000), reports);
        rig.track(VIDEO).gap = 1;
        assert!(!rig.run_until(20.0, |rig| rig.control.stats().loss > 0.0));
        assert!(rig.kbps(VIDEO, 20.0) > 1950);
    }
}

#[test]
fn an_ssrc_that_returns_uses_no_number_twice() {
    for rtx in [true, false] {
        let mut rig = Rig::new(link(2000));
        rig.rtx = rtx;
        rig.add(VIDEO, FlowConfig::new());
        rig.run(3.0);
        let header = rig.track(VIDEO).header.clone();
        rig.sender.unbind_local_stream(&stream(VIDEO, rtx, true));
        rig.add(VIDEO, FlowConfig::new());
        rig.track(VIDEO).header = header;
        rig.run(3.0);
        let numbers: BTreeSet<_> =
            rig.sent.iter().map(|sent| (sent.header.ssrc, sent.header.sequence_number)).collect();
        assert!(numbers.len() == rig.sent.len() && rig.kbps(VIDEO, 1.0) > 1700);
    }
}
