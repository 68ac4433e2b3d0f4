//! What one section of an offer and its answer say of the packets.

use fse_forward::{Codec, DEPENDENCY_DESCRIPTOR_URI, Negotiated};
use rtc::sdp::{MediaDescription, SessionDescription};

use crate::Error;
use crate::whep::{Offer, conform, extension_maps};

#[derive(Clone, Debug, Default)]
pub(super) struct Section {
    pub(super) mid: String,
    /// Each payload type and its codec. RED's comes last, as Opus.
    pub(super) codecs: Vec<(u8, Codec)>,
    pub(super) negotiated: Negotiated,
    /// Of the publisher's simulcast encodings.
    pub(super) rids: Vec<String>,
}

/// Whether H.265's payloads have decoding order numbers (RFC 7798, section 4.4), which no browser reads.
fn has_decoding_order(fmtp: &str) -> bool {
    fmtp.split(';')
        .filter_map(|it| it.trim().strip_prefix("sprop-max-don-diff="))
        .any(|it| it != "0")
}

/// The codecs that can be forwarded, in the section's own order.
pub(super) fn codecs(section: &MediaDescription) -> Vec<(u8, Codec)> {
    let all = section.codecs();
    let named = |number: &String| {
        let codec = all.get(&number.parse().ok()?).filter(|it| !has_decoding_order(&it.fmtp))?;
        Some((
            codec.payload_type,
            format!("{}/{}", section.media_name.media, codec.name).parse().ok()?,
        ))
    };
    section.media_name.formats.iter().filter_map(named).collect()
}

/// Fails if a section of the offer has nothing that can be forwarded, or if there is none.
pub(super) fn check<'a>(
    sections: impl Iterator<Item = (usize, &'a MediaDescription)>,
) -> Result<(), Error> {
    const CODECS: &str = "Opus, VP8, VP9, AV1, H.264 and H.265 without sprop-max-don-diff";
    let mut sections = sections.peekable();
    if sections.peek().is_none() {
        return Err(Error::Invalid("the offer has no section for audio or video".to_owned()));
    }
    sections.find(|it| codecs(it.1).is_empty()).map_or(Ok(()), |(index, section)| {
        Err(Error::Invalid(format!("{} has none of {CODECS}", conform::name(index, section))))
    })
}

impl Section {
    /// One for each of the offer's.
    pub(super) fn all(offer: &Offer, answer: &str) -> Result<Vec<Self>, Error> {
        let answer = SessionDescription::try_from(answer.to_owned()).map_err(Error::stack)?;
        conform::check_whole(&offer.parsed, &answer)?;
        let new = |offered: &MediaDescription| {
            let mid = offered.attribute("mid").flatten();
            let mut answers = answer.media_descriptions.iter();
            let Some(section) = answers.find(|it| it.attribute("mid").flatten() == mid) else {
                return Self::default();
            };
            // High ids and a key frame's descriptor need the long form of header extensions (RFC 8285, section 6).
            let takes_any = offer.parsed.has_attribute(conform::ALLOW_MIXED)
                || offered.has_attribute("sendonly");
            let maps = extension_maps(answer.attributes.iter().chain(&section.attributes));
            let maps = maps
                .filter(|(uri, id)| takes_any || (uri != DEPENDENCY_DESCRIPTOR_URI && *id <= 14));
            let negotiated = maps.fold(Negotiated::new(), |all, (uri, id)| all.extension(&uri, id));
            let (mut codecs, is_audio) = (codecs(section), section.media_name.media == "audio");
            let reds = section
                .codecs()
                .into_values()
                .filter(|it| is_audio && it.name.eq_ignore_ascii_case("red"));
            let red = reds.map(|it| it.payload_type).min();
            codecs.extend(red.map(|number| (number, Codec::Opus)));
            let rids = conform::simulcast(offered)
                .into_iter()
                .map(|it| it.trim_start_matches('~').to_owned());
            let negotiated = red.into_iter().fold(negotiated, Negotiated::red);
            Self {
                mid: mid.unwrap_or_default().to_owned(),
                codecs,
                negotiated,
                rids: rids.collect(),
            }
        };
        Ok(offer.parsed.media_descriptions.iter().map(new).collect())
    }

    pub(super) fn payload_type(&self, codec: Codec) -> Option<u8> {
        self.codecs.iter().find(|it| it.1 == codec).map(|it| it.0)
    }

    /// The encoding that has this `rid`, or the first.
    pub(super) fn encoding(&self, rid: &str) -> usize {
        self.rids.iter().position(|it| it == rid).unwrap_or(0)
    }
}
