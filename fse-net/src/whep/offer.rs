//! A request for a session, and what an endpoint reads from its SDP.

use std::collections::BTreeMap;

use rtc::sdp::SessionDescription;
use rtc::sdp::extmap::ExtMap;

use crate::Error;
use crate::link::without_candidates;

const MAX_SECTIONS: usize = 64;

/// A request for a session.
#[derive(Clone, Debug)]
pub struct Offer {
    /// The SDP, without its candidates: a server answers the checks that reach it, and sends
    /// nothing to an address that a stranger names.
    pub sdp: String,
    /// The parameters in the URL.
    pub query: BTreeMap<String, String>,
    parsed: SessionDescription,
}

impl Offer {
    pub(super) fn new(sdp: &str, query: BTreeMap<String, String>) -> Result<Self, Error> {
        let sdp = without_candidates(sdp);
        let parsed = SessionDescription::try_from(sdp.clone())
            .map_err(|error| Error::Invalid(format!("the offer is not SDP: {error}")))?;
        match parsed.media_descriptions.len() {
            ..=MAX_SECTIONS => Ok(Self { sdp, query, parsed }),
            sections => Err(Error::Invalid(format!(
                "the offer has {sections} sections; the limit is {MAX_SECTIONS}"
            ))),
        }
    }

    /// How many sections it has of a kind: `audio` or `video`.
    pub fn sections(&self, kind: &str) -> usize {
        self.parsed.media_descriptions.iter().filter(|it| it.media_name.media == kind).count()
    }

    /// The `rid`s of the simulcast that it offers to send, from the smallest picture up.
    ///
    /// SDP does not say which is the largest. This is the order of the offer's list, unless the
    /// first is called `f`, `full`, `hi` or `high`, or the last `q`, `l`, `lo` or `low`.
    pub fn rids(&self) -> Vec<String> {
        let mut sections = self.parsed.media_descriptions.iter();
        let list = sections.find_map(|it| it.attribute("simulcast")??.strip_prefix("send "));
        let rids = list.into_iter().flat_map(|list| list.trim().split(';'));
        let mut rids: Vec<_> = rids.map(|rid| rid.trim_start_matches('~').to_owned()).collect();
        let is =
            |rid: Option<&String>, names: [&str; 4]| rid.is_some_and(|rid| names.contains(&&**rid));
        if is(rids.first(), ["f", "full", "hi", "high"]) || is(rids.last(), ["q", "l", "lo", "low"])
        {
            rids.reverse();
        }
        rids
    }

    /// The id that it gives a header extension.
    pub fn extension_id(&self, uri: &str) -> Option<u8> {
        let of_sections = self.parsed.media_descriptions.iter().flat_map(|it| &it.attributes);
        let maps = self.parsed.attributes.iter().chain(of_sections).filter(|it| it.key == "extmap");
        let mut maps = maps.flat_map(|it| ExtMap::unmarshal(&mut it.to_string().as_bytes()));
        maps.find(|map| map.uri.as_ref().is_some_and(|it| it.as_str() == uri))?
            .value
            .try_into()
            .ok()
    }

    /// Whether it names a codec, such as `video/H264`.
    pub fn has_codec(&self, mime_type: &str) -> bool {
        let wanted = mime_type.rsplit('/').next().unwrap_or_default();
        let mut codecs = self.parsed.media_descriptions.iter().flat_map(|it| it.codecs());
        codecs.any(|(_, codec)| codec.name.eq_ignore_ascii_case(wanted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(attributes: &str) -> Offer {
        let head = "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nt=0 0\nm=video 9 UDP/TLS/RTP/SAVPF 96";
        Offer::new(&format!("{head}\n{attributes}"), BTreeMap::new()).unwrap()
    }

    #[test]
    fn layers_are_put_in_rising_order_by_their_names() {
        let order = |list| offer(&format!("a=simulcast:send {list}")).rids().concat();
        let lists = ["q;h;f", "f;h;q", "h;m;~l", "l;m;h", "0;1;2"];
        assert_eq!(lists.map(order), ["qhf", "qhf", "lmh", "lmh", "012"]);
    }

    #[test]
    fn an_extension_is_found_with_or_without_a_direction() {
        let offer = offer("a=extmap:3 urn:a\na=extmap:12/sendonly urn:b\na=extmap:4096 urn:c");
        assert_eq!(
            ["urn:a", "urn:b", "urn:c"].map(|uri| offer.extension_id(uri)),
            [Some(3), Some(12), None]
        );
    }
}
