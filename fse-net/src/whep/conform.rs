//! Where the stacks' SDP departs from WHIP and WHEP, it is set right on the way in and out.

use std::collections::BTreeSet;

use rtc::sdp::description::common::Attribute;
use rtc::sdp::{MediaDescription, SessionDescription};

use crate::Error;

const DIRECTIONS: [&str; 4] = ["sendrecv", "sendonly", "recvonly", "inactive"];
pub(crate) const ALLOW_MIXED: &str = "extmap-allow-mixed";

pub(crate) fn is_media(section: &MediaDescription) -> bool {
    matches!(&section.media_name.media[..], "audio" | "video")
}

/// For a message, such as `section 2 (video, mid 1)`.
pub(crate) fn name(index: usize, section: &MediaDescription) -> String {
    let mid = section.attribute("mid").flatten().unwrap_or("none");
    format!("section {} ({:.20}, mid {mid:.20})", index + 1, section.media_name.media)
}

/// The first `rid` of each stream that a section offers to send, with a `~` if it is paused. Any
/// others of a stream are alternatives to it (RFC 8853, section 5.1).
pub(crate) fn simulcast(section: &MediaDescription) -> Vec<&str> {
    let values = |key| {
        section
            .attributes
            .iter()
            .filter(move |it| it.key == key)
            .filter_map(|it| it.value.as_deref())
    };
    // Two such lines cancel each other, and a `rid` counts only if it is defined, and once.
    let lines: Vec<_> = values("simulcast").collect();
    let words: Vec<_> =
        if let [line] = lines[..] { line.split_whitespace().collect() } else { Vec::new() };
    let mut defined: BTreeSet<_> =
        values("rid").filter_map(|it| Some(it.split_once(" send")?.0)).collect();
    let list = words.chunks_exact(2).find(|pair| pair[0] == "send");
    let streams = list.into_iter().flat_map(|pair| pair[1].split(';'));
    streams
        .filter_map(|stream| {
            stream.split(',').find(|rid| defined.remove(rid.trim_start_matches('~')))
        })
        .collect()
}

/// Makes each section that goes both ways go the endpoint's `way` alone, as seen by the client.
/// The stacks would answer `sendrecv` in kind, and leave out a section that names no direction.
pub(super) fn offer(offer: &mut SessionDescription, way: &str) {
    let is_direction = |it: &Attribute| DIRECTIONS.contains(&&it.key[..]);
    let for_all = offer.attributes.extract_if(.., |it| is_direction(it)).last();
    // The stacks see this only where it holds for the whole session.
    let mixes = |it: &MediaDescription| it.has_attribute(ALLOW_MIXED) || !is_media(it);
    if offer.media_descriptions.iter().all(mixes) && !offer.has_attribute(ALLOW_MIXED) {
        offer.attributes.push(Attribute::new(ALLOW_MIXED.to_owned(), None));
    }
    for (index, section) in
        offer.media_descriptions.iter_mut().enumerate().filter(|it| is_media(it.1))
    {
        let own = section.attributes.extract_if(.., |it| is_direction(it)).last();
        let given = own.or(for_all.clone()).filter(|it| it.key != "sendrecv");
        section.attributes.push(given.unwrap_or(Attribute::new(way.to_owned(), None)));

        // The stacks merge tracks that have no id.
        let names_track = |it: &Attribute| {
            it.key == "msid" && it.value.as_ref().is_some_and(|it| it.contains(' '))
        };
        if section.has_attribute("sendonly") && !section.attributes.iter().any(names_track) {
            section.attributes.retain(|it| it.key != "msid");
            section
                .attributes
                .insert(0, Attribute::new("msid".to_owned(), Some(format!("- track-{index}"))));
        }

        // The stacks take alternatives for further streams, and would promise to send simulcast.
        let streams: Vec<_> = simulcast(section).into_iter().map(str::to_owned).collect();
        let rids: BTreeSet<_> = streams.iter().map(|it| it.trim_start_matches('~')).collect();
        let is_stream = |rid: &str| rids.contains(rid);
        section.attributes.retain(|it| match &it.key[..] {
            "rid" => it.value.as_ref().and_then(|it| it.split(' ').next()).is_some_and(is_stream),
            key => key != "simulcast",
        });
        let list = (!streams.is_empty()).then(|| format!("send {}", streams.join(";")));
        section
            .attributes
            .extend(list.map(|list| Attribute::new("simulcast".to_owned(), Some(list))));
    }
}

/// To an offer that takes the active part in DTLS, the stacks take the passive one but do not say so
/// (RFC 9725, section 4.4.4).
pub(super) fn answer(offer: &SessionDescription, answer: String) -> String {
    let mut attributes =
        offer.media_descriptions.iter().flat_map(|it| &it.attributes).chain(&offer.attributes);
    match attributes.find(|it| it.key == "setup").and_then(|it| it.value.as_deref()) {
        Some("active") => answer.replace("a=setup:active", "a=setup:passive"),
        _ => answer,
    }
}

/// A publisher's offer is taken whole or not at all (RFC 9725, section 4.4.3).
pub(crate) fn check_whole(
    offer: &SessionDescription,
    answer: &SessionDescription,
) -> Result<(), Error> {
    let is_open =
        |it: &MediaDescription| it.media_name.port.value != 0 || it.has_attribute("bundle-only");
    let mut sections = offer.media_descriptions.iter().zip(&answer.media_descriptions).enumerate();
    let refused =
        sections.find(|(_, (asked, given))| is_media(asked) && is_open(asked) && !is_open(given));
    refused.map_or(Ok(()), |(index, (asked, _))| {
        Err(Error::Invalid(format!("{} has no codec that this server takes", name(index, asked))))
    })
}
