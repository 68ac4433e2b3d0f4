//! RTCP from the wire, through the stack's parser, into a connection with packets in flight.

#![no_main]

use fse_interceptor::{Algorithm, Builder, FlowConfig};
use integration_tests::any_order::{MAX_RATE, check_bounds};
use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, VIDEO, link};

/// RR, transport feedback and payload feedback (RFC 3550, RFC 4585).
const TYPES: [u8; 4] = [201, 205, 205, 206];

/// Its type and format, the milliseconds that follow it, and its words. The header is made here, so
/// that the fuzzer's time goes into what the parser accepts.
type Message = (u8, u8, Vec<[u8; 4]>);

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<Message>)| {
    let (rtx, messages) = input;
    let mut rig = Rig::with(Builder::new().max_rate(MAX_RATE).ecn(), link(2000), Reports::Twcc);
    (rig.rtx, rig.tamper) = (rtx, Box::new(|_, _| Vec::new()));
    rig.add(VIDEO, FlowConfig::new());
    rig.add(OTHER, FlowConfig::new().controller(Algorithm::gcc()));
    rig.add(AUDIO, FlowConfig::new());
    rig.run(0.3);
    for (kind, pause, words) in messages.into_iter().take(32) {
        let header = [0x80 | (kind & 0x1F), TYPES[usize::from(kind >> 6)]];
        let bytes = [&header, &(words.len() as u16).to_be_bytes(), words.as_flattened()].concat();
        for packet in rtc::rtcp::packet::unmarshal(&mut &bytes[..]).unwrap_or_default() {
            rig.inject(packet);
        }
        rig.run(f64::from(pause) / 1000.0);
        check_bounds(&rig, true);
    }
});
