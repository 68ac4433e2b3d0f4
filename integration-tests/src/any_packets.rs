//! Any packets into `fse-forward`, for the fuzzer and a property test.

use std::collections::VecDeque;

use arbitrary::Arbitrary;
use fse_forward::{Cap, Codec, Packet, Publisher, Subscriber};
use fse_interceptor::FlowConfig;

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
        descriptor: Option<Vec<u8>>,
    },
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
        for event in self.events {
            match event {
                Event::Packet { encoding, step, ticks, marker, payload, descriptor } => {
                    sequence = sequence.wrapping_add_signed((step % 8).into());
                    timestamp = timestamp.wrapping_add_signed(ticks.into());
                    let (now, len) = (rig.instant(), payload.len());
                    let mut packet = Packet::new(sequence, timestamp, marker, payload.into());
                    packet.dependency_descriptor = descriptor.map(Into::into);
                    let arrival = publisher.receive(
                        now,
                        usize::from(encoding.saturating_sub(128) / 32),
                        packet,
                    );
                    if let Some(packet) = arrival.and_then(|it| subscriber.forward(now, &it)) {
                        assert!([0, len].contains(&packet.payload.len()));
                        assert!(!recent.contains(&packet.sequence_number), "{packet:?}");
                        recent.truncate(RECENT);
                        recent.push_front(packet.sequence_number);
                    }
                    publisher.poll_key_frame_request(now);
                    assert!(publisher.watched_layers(now) > 0);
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
