//! One thin binding per supported webrtc-rs version. A binding only translates.

#[cfg(feature = "webrtc-017")]
pub(crate) mod v017;
#[cfg(feature = "webrtc-021")]
mod v021;

use crate::engine::NameIds;

pub(crate) const TRANSPORT_CC_URI: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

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

/// The ids of the transport-cc extension and of those that name a stream, given a look-up by URI.
fn extension_ids(find: impl Fn(&str) -> Option<u8>) -> (Option<u8>, NameIds) {
    let find = |uri: &str| find(uri).filter(|&id| id != 0);
    let [mid, rid, repaired_rid] = ["mid", "rtp-stream-id", "repaired-rtp-stream-id"]
        .map(|name| find(&format!("urn:ietf:params:rtp-hdrext:sdes:{name}")));
    (find(TRANSPORT_CC_URI), NameIds { mid, rid, repaired_rid })
}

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
