//! A request for a session, and what an endpoint reads from its SDP.

use std::collections::BTreeMap;

use rtc::sdp::SessionDescription;
use rtc::sdp::description::common::Attribute;
use rtc::sdp::extmap::ExtMap;

use super::conform;
use crate::Error;
use crate::link::without_candidates;

const MAX_SECTIONS: usize = 64;

/// A request for a session.
#[derive(Clone, Debug)]
pub struct Offer {
    /// The SDP, without its candidates: a server answers the checks that reach it, and sends
    /// nothing to an address that a stranger names. A section that would go both ways goes the
    /// endpoint's way alone, and each simulcast stream has only its first alternative.
    pub sdp: String,
    /// The parameters in the URL.
    pub query: BTreeMap<String, String>,
    pub(crate) parsed: SessionDescription,
}

impl Offer {
    /// `way` is the direction of the endpoint's clients: `sendonly` or `recvonly`.
    pub(super) fn new(
        sdp: &str,
        query: BTreeMap<String, String>,
        way: &str,
    ) -> Result<Self, Error> {
        let mut parsed = SessionDescription::try_from(without_candidates(sdp))
            .map_err(|error| Error::Invalid(format!("the offer is not SDP: {error}")))?;
        match parsed.media_descriptions.len() {
            ..=MAX_SECTIONS => {
                conform::offer(&mut parsed, way);
                Ok(Self { sdp: parsed.marshal(), query, parsed })
            }
            sections => Err(Error::Invalid(format!(
                "the offer has {sections} sections; the limit is {MAX_SECTIONS}"
            ))),
        }
    }

    /// How many sections it has of a kind: `audio` or `video`.
    pub fn sections(&self, kind: &str) -> usize {
        self.parsed.media_descriptions.iter().filter(|it| it.media_name.media == kind).count()
    }

    /// Whether it names a codec, such as `video/H264`.
    pub fn has_codec(&self, mime_type: &str) -> bool {
        let wanted = mime_type.rsplit('/').next().unwrap_or_default();
        let mut codecs = self.parsed.media_descriptions.iter().flat_map(|it| it.codecs());
        codecs.any(|(_, codec)| codec.name.eq_ignore_ascii_case(wanted))
    }
}

/// The URI and id of each `a=extmap` line.
pub(crate) fn extension_maps<'a>(
    lines: impl Iterator<Item = &'a Attribute>,
) -> impl Iterator<Item = (String, u8)> {
    let maps = lines
        .filter(|it| it.key == "extmap")
        .flat_map(|it| ExtMap::unmarshal(&mut it.to_string().as_bytes()));
    maps.filter_map(|map| Some((map.uri?.into(), map.value.try_into().ok()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(attributes: &str) -> Offer {
        let head = "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nt=0 0\nm=video 9 UDP/TLS/RTP/SAVPF 96";
        Offer::new(&format!("{head}\n{attributes}"), BTreeMap::new(), "sendonly").unwrap()
    }

    #[test]
    fn a_simulcast_list_is_read_as_rfc_8853_has_it() {
        let defined =
            ["f", "h", "q", "1", "2", "4", "5"].map(|rid| format!("a=rid:{rid} send\n")).concat();
        let rids = |value| {
            conform::simulcast(
                &offer(&format!("{defined}a=simulcast:{value}")).parsed.media_descriptions[0],
            )
            .join(" ")
        };
        assert_eq!(["send 1;1;9;2", "send 1;2\na=simulcast:send 4"].map(rids), ["1 2", ""]);
        let values =
            ["send f;~h;q", "send 1,4;2", "send 1;2 recv 3", "recv 3;4 send ~1,5;2", "recv 1"];
        assert_eq!(values.map(rids), ["f ~h q", "1 2", "1 2", "~1 2", ""]);
        let lines = "a=rid:1 send\na=rid:4 send\na=rid:2 send\na=rid:3 recv\na=simulcast:send 1,4;~2 recv 3";
        let sdp = offer(lines).sdp;
        let kept: Vec<_> = sdp
            .lines()
            .skip_while(|it| !it.starts_with("m="))
            .filter(|it| it.starts_with("a="))
            .collect();
        assert_eq!(
            kept,
            [
                "a=msid:- track-0",
                "a=rid:1 send",
                "a=rid:2 send",
                "a=sendonly",
                "a=simulcast:send 1;~2"
            ]
        );
    }

    #[test]
    fn an_extension_is_found_with_or_without_a_direction() {
        let offer = offer("a=extmap:3 urn:a\na=extmap:12/sendonly urn:b\na=extmap:4096 urn:c");
        assert_eq!(
            Vec::from_iter(extension_maps(offer.parsed.media_descriptions[0].attributes.iter())),
            [("urn:a".to_owned(), 3), ("urn:b".to_owned(), 12)]
        );
    }
}
