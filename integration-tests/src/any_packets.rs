//! Any packets into `fse-forward`, for the fuzzer and a property test.

use std::collections::VecDeque;

use arbitrary::Arbitrary;
use fse_forward::{
    ActiveSpeaker, Cap, Codec, DEPENDENCY_DESCRIPTOR_URI, Extension, Negotiated, Packet, Publisher,
    Subscriber,
};
use fse_interceptor::FlowConfig;
use rtc::rtp;
use rtc::shared::marshal::Marshal;

use crate::rig::{Rig, Source, VIDEO, link};

/// So many numbers, and the gaps between them, cannot wrap.
const RECENT: usize = 30;

#[derive(Arbitrary, Debug)]
pub struct Case {
    codec: u8,
    encodings: u8,
    events: Vec<Event>,
}

#[derive(Arbitrary, Debug)]
enum Event {
    Packet {
        encoding: u8,
        step: i8,
        ticks: i16,
        marker: bool,
        payload: Vec<u8>,
        /// The header extensions, and whether the payload is RED.
        descriptor: Option<Vec<u8>>,
        other: Option<(u8, Vec<u8>)>,
        is_red: bool,
    },
    Report(u8, u64, u32),
    Jump(u16, u32),
    Wait(u8),
    Cap(u16, u8),
}

impl Case {
    /// Nothing panics, a payload keeps its length, and no sequence number is given out twice.
    pub fn check(self) {
        let codec = Codec::ALL[usize::from(self.codec) % Codec::ALL.len()];
        let Ok(mut publisher) = Publisher::new(codec, usize::from(self.encodings % 4).max(1))
        else {
            return;
        };
        let mut rig = Rig::new(link(10_000));
        let mut subscriber = Subscriber::new(rig.add(VIDEO, FlowConfig::new())).unwrap();
        rig.track(VIDEO).source = Source::Fixed(0);
        subscriber.subscribe(publisher.source(), FlowConfig::new()).unwrap();
        rig.run(0.002);
        let (mut sequence, mut timestamp, mut recent) = (0u16, 0u32, VecDeque::new());
        let uris = Extension::ALL.iter().map(|it| it.uri()).chain([DEPENDENCY_DESCRIPTOR_URI]);
        let ids =
            uris.zip(1..).fold(Negotiated::new().red(1), |all, (uri, id)| all.extension(uri, id));
        let mut speaker = ActiveSpeaker::new();
        for event in self.events {
            match event {
                Event::Packet {
                    encoding,
                    step,
                    ticks,
                    marker,
                    payload,
                    descriptor,
                    other,
                    is_red,
                } => {
                    sequence = sequence.wrapping_add_signed((step % 8).into());
                    timestamp = timestamp.wrapping_add_signed(ticks.into());
                    let mut header = rtp::Header {
                        sequence_number: sequence,
                        timestamp,
                        marker,
                        payload_type: is_red.into(),
                        ..Default::default()
                    };
                    let extensions = descriptor.map(|it| (4, it)).into_iter().chain(other);
                    header.extensions = extensions
                        .map(|(id, it)| rtp::header::Extension {
                            id: 1 + id % 5,
                            payload: it.into(),
                        })
                        .collect();
                    let (now, packet) = (
                        rig.instant(),
                        Packet::from_rtp(rtp::Packet { header, payload: payload.into() }, ids),
                    );
                    let len = packet.payload.len();
                    let first = publisher.receive(
                        now,
                        usize::from(encoding.saturating_sub(128) / 32),
                        packet,
                    );
                    let arrivals = first
                        .into_iter()
                        .chain(std::iter::from_fn(|| publisher.poll_recovered(now)));
                    for packet in arrivals.filter_map(|it| subscriber.forward(now, &it)) {
                        assert!(is_red || [0, len].contains(&packet.payload.len()));
                        assert!(!recent.contains(&packet.sequence_number), "{packet:?}");
                        recent.truncate(RECENT);
                        recent.push_front(packet.sequence_number);
                        assert!(packet.into_rtp(VIDEO, 96, ids).marshal().is_ok());
                    }
                    speaker.update(now, [publisher.source()]);
                    publisher.poll_key_frame_request(now);
                    assert!(publisher.watched_layers(now) > 0);
                }
                Event::Report(encoding, ntp, at) => {
                    publisher.on_sender_report(rig.instant(), usize::from(encoding % 4), ntp, at)
                }
                Event::Jump(to, at) => (sequence, timestamp) = (to, at),
                Event::Wait(steps) => rig.run(f64::from(steps) / 400.0),
                Event::Cap(height, rate) => {
                    let cap = Cap::new().height(height.into()).frame_rate(rate.into());
                    assert_eq!(subscriber.set_cap(cap).is_ok(), rate > 0);
                }
            }
        }
    }
}
