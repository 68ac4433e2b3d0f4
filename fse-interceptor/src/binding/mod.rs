//! One thin binding per supported webrtc-rs version. A binding only translates.

#[cfg(feature = "webrtc-017")]
pub(crate) mod v017;
#[cfg(feature = "webrtc-021")]
mod v021;

pub(crate) const TRANSPORT_CC_URI: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";
const PLAYOUT_DELAY_URI: &str = "http://www.webrtc.org/experiments/rtp-hdrext/playout-delay";

/// Every transport number as bytes, so that numbering a packet allocates nothing.
static NUMBERS: [[u8; 2]; 1 << 16] = {
    let mut numbers = [[0; 2]; 1 << 16];
    let mut number = 0;
    while number < numbers.len() {
        numbers[number] = (number as u16).to_be_bytes();
        number += 1;
    }
    numbers
};

fn is_audio(mime_type: &str) -> bool {
    mime_type.get(..6).is_some_and(|kind| kind.eq_ignore_ascii_case("audio/"))
}

/// Whether an `a=rtcp-fb` entry is that for plain NACKs, and not `nack pli`.
fn is_nack(kind: &str, parameter: &str) -> bool {
    kind == "nack" && parameter.is_empty()
}

fn is_pli(kind: &str, parameter: &str) -> bool {
    kind == "nack" && parameter == "pli"
}
