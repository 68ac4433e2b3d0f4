//! What becomes of media that waits in the pacer when its track or its connection ends, and what
//! the log says of media that is dropped.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use fse_interceptor::unstable::{Recording, Rerun};
use fse_interceptor::{Bitrate, Error, Flow, FlowConfig, Layers};
use rtc::interceptor::StreamInfo;

use integration_tests::rig::{OTHER, Rig, Source, VIDEO, link, secs, stream};

fn warnings(run: impl FnOnce()) -> Vec<String> {
    crate::log::warnings("dropped media", run)
}

/// A recorded rig that has found its link's rate, and whose track writes no more by itself.
fn settled(kbps: u64) -> (Rig, Flow) {
    let mut rig = Rig::new(link(kbps));
    rig.control.record(Duration::MAX);
    let flow = rig.add(VIDEO, FlowConfig::new());
    rig.run(5.0);
    rig.track(VIDEO).source = Source::Fixed(0);
    rig.run(0.2);
    rig.sent.clear();
    (rig, flow)
}

fn end_track(rig: &mut Rig) {
    rig.sender.unbind_local_stream(&stream(VIDEO, true, true));
    rig.tracks.remove(&VIDEO);
}

fn payload_sent(rig: &Rig) -> usize {
    rig.sent.iter().filter(|it| it.header.ssrc == VIDEO).map(|it| it.payload_len).sum()
}

#[track_caller]
fn assert_replays(rig: &Rig) {
    let file = rig.control.recording().unwrap();
    let recording = Recording::open(&file).unwrap();
    assert_eq!(recording.rerun(), Rerun::Same(recording.decisions.len()));
}

#[test]
fn a_track_that_ends_first_sends_what_it_holds() {
    // One slide, and a clip whose frames would be dropped as stale if the track went on.
    for (frames, size, seconds) in [(1, 100_000, 0.6), (30, 30_000, 3.0)] {
        let (mut rig, flow) = settled(3000);
        let warned = warnings(|| {
            (0..frames).for_each(|_| rig.write_frame(VIDEO, size));
            end_track(&mut rig);
            assert!(
                !rig.run_until(seconds, |_| !flow.has_ended() || flow.target() > Bitrate::ZERO)
            );
        });
        assert_eq!((payload_sent(&rig), warned), (frames * size, Vec::new()));
        assert!(rig.control.stats().flows.is_empty());
        assert_replays(&rig);
    }
}

#[test]
fn an_ended_track_keeps_to_its_share_and_gives_up_after_five_seconds() {
    let (mut rig, _) = settled(1000);
    rig.add(OTHER, FlowConfig::new());
    let warned = warnings(|| {
        rig.write_frame(VIDEO, 2_000_000);
        end_track(&mut rig);
        rig.run(4.9);
        assert!([VIDEO, OTHER].iter().all(|&it| (400..600).contains(&rig.kbps(it, 3.0))));
        rig.run(2.0);
    });
    assert!(rig.kbps(VIDEO, 1.8) == 0 && rig.kbps(OTHER, 1.0) > 850);
    assert!(matches!(&warned[..], [only] if only.contains("the track has ended")), "{warned:?}");
    assert_replays(&rig);
}

#[test]
fn a_new_track_with_the_same_ssrc_follows_what_the_old_one_held() {
    let (mut rig, old) = settled(3000);
    rig.write_frame(VIDEO, 100_000);
    end_track(&mut rig);
    rig.run(0.05);
    let new = rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).source = Source::Fixed(0);
    rig.write_frame(VIDEO, 5000);
    rig.run(6.0);
    assert!(old.has_ended() && !new.has_ended() && payload_sent(&rig) == 105_000);
    let media: Vec<_> = rig.sent.iter().filter(|it| it.header.ssrc == VIDEO).collect();
    assert!(media.is_sorted_by(|a, b| a.header.sequence_number + 1 == b.header.sequence_number));
    assert_replays(&rig);
}

#[test]
fn an_ended_track_keeps_its_frames_though_its_layer_no_longer_fits() {
    let mut rig = Rig::new(link(3000).capacity_from(secs(10.0), Bitrate::kbps(600)));
    let layers = Layers::new([200, 2000].map(Bitrate::kbps)).unwrap();
    let flow = rig.add(VIDEO, FlowConfig::new().layers(layers));
    rig.track(VIDEO).source = Source::Layers([200, 2000, 0], None);
    rig.run(10.0);
    assert_eq!(flow.layer(), Some(1));
    rig.sent.clear();
    (0..20).for_each(|_| rig.write_frame(VIDEO, 8000));
    end_track(&mut rig);
    rig.run(5.0);
    assert!(payload_sent(&rig) >= 160_000, "{}", payload_sent(&rig));
}

#[test]
fn an_rtx_ssrc_that_returns_beside_another_track_uses_no_number_twice() {
    let mut rig = Rig::new(link(3000));
    rig.add(VIDEO, FlowConfig::new());
    rig.run(2.0);
    rig.write_frame(VIDEO, 100_000);
    end_track(&mut rig);
    let before = rig.recent(VIDEO + 1..VIDEO + 2, 9.0).count();
    rig.add(OTHER, FlowConfig::new());
    rig.sender.unbind_local_stream(&stream(OTHER, true, true));
    rig.sender
        .bind_local_stream(&StreamInfo { ssrc_rtx: Some(VIDEO + 1), ..stream(OTHER, true, true) });
    rig.track(OTHER).source = Source::Fixed(100);
    rig.lose = Box::new(|it| it.header.ssrc == OTHER && it.header.sequence_number % 10 == 0);
    rig.run(3.0);
    let numbers: Vec<_> =
        rig.recent(VIDEO + 1..VIDEO + 2, 9.0).map(|it| it.header.sequence_number).collect();
    assert!(
        before > 0 && numbers.len() > before && numbers.is_sorted_by(|a, b| a < b),
        "{numbers:?}"
    );
}

#[test]
fn nothing_is_dropped_as_stale_while_the_application_flushes() {
    for flushing in [false, true] {
        let (mut rig, _) = settled(3000);
        (0..30).for_each(|_| rig.write_frame(VIDEO, 30_000));
        let control = rig.control.clone();
        let mut flush = pin!(control.flush());
        if flushing {
            assert!(flush.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        }
        rig.run(3.0);
        assert_eq!(payload_sent(&rig) == 900_000, flushing);
        assert_replays(&rig);
    }
}

#[tokio::test]
async fn a_flush_fails_if_the_connection_closes_first_and_the_log_says_what_to_do() {
    let (mut rig, _) = settled(3000);
    rig.control.flush().await.unwrap();
    rig.write_frame(VIDEO, 100_000);
    let control = rig.control.clone();
    let close = async { warnings(|| rig.sender.close().unwrap()) };
    let (flushed, warned) = tokio::join!(biased; control.flush(), close);
    assert!(flushed.unwrap_err().to_string().contains("has not taken all"));
    assert!(matches!(&warned[..], [only] if only.contains("Control::flush")), "{warned:?}");
    assert!(matches!(control.flush().await, Err(Error::Closed)));
}

#[test]
fn drops_are_warned_of_with_their_cause_and_count_at_a_bounded_rate() {
    let (mut rig, flow) = settled(500);
    rig.track(VIDEO).source = Source::Fixed(3000);
    let warned = warnings(|| {
        rig.run(45.0);
        rig.track(VIDEO).source = Source::Fixed(0);
        rig.run(15.0);
    });
    assert!((4..=6).contains(&warned.len()), "{warned:?}");
    assert!(warned.iter().all(|it| it.contains("more than its share") && it.contains("ssrc=10")));
    let count = |line: &String| {
        line.split(['=', ' ']).skip_while(|&it| it != "packets").nth(1)?.parse::<u64>().ok()
    };
    assert_eq!(
        warned.iter().map(count).sum::<Option<u64>>(),
        Some(rig.control.stats().flows[0].dropped_packets)
    );

    flow.set_paused(true).unwrap();
    rig.track(VIDEO).source = Source::Fixed(3000);
    assert_eq!(warnings(|| rig.run(15.0)), [""; 0], "pausing is no fault");
}
