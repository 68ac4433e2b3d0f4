//! The few things that are read from or added to an SDP as text.

/// The simulcast `rid`s that it sends, from the smallest picture up.
///
/// SDP does not say which is the largest. Most senders list it last, or else name its size.
pub(super) fn rids(sdp: &str) -> Vec<String> {
    let list = sdp.lines().find_map(|line| line.strip_prefix("a=simulcast:send "));
    let rids = list.into_iter().flat_map(|list| list.trim().split(';'));
    let mut rids: Vec<_> = rids.map(|rid| rid.trim_start_matches('~').to_owned()).collect();
    let is =
        |rid: Option<&String>, names: [&str; 4]| rid.is_some_and(|rid| names.contains(&&**rid));
    if is(rids.first(), ["f", "full", "hi", "high"]) || is(rids.last(), ["q", "l", "lo", "low"]) {
        rids.reverse();
    }
    rids
}

pub(super) fn extension_id(sdp: &str, uri: &str) -> Option<u8> {
    sdp.lines().find_map(|line| {
        let mut words = line.strip_prefix("a=extmap:")?.split_whitespace();
        let id = words.next()?.split('/').next()?;
        (words.next()? == uri).then(|| id.parse().ok())?
    })
}

/// Says that RTCP has no port of its own, as WHIP and WHEP require of both ends. The stack always
/// multiplexes, but does not write this attribute.
pub(super) fn with_mux_only(sdp: &str) -> String {
    sdp.replace("a=rtcp-mux\r\n", "a=rtcp-mux\r\na=rtcp-mux-only\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layers_are_put_in_rising_order_by_their_names() {
        let order = |list| rids(&format!("a=simulcast:send {list}\r\n")).concat();
        let lists = ["q;h;f", "f;h;q", "h;m;~l", "l;m;h", "0;1;2"];
        assert_eq!(lists.map(order), ["qhf", "qhf", "lmh", "lmh", "012"]);
    }

    #[test]
    fn an_extension_is_found_with_or_without_a_direction() {
        let sdp = "a=extmap:3 urn:a\r\na=extmap:12/sendonly urn:b\r\na=extmap:4096 urn:c\r\n";
        assert_eq!(
            ["urn:a", "urn:b", "urn:c"].map(|uri| extension_id(sdp, uri)),
            [Some(3), Some(12), None]
        );
    }
}
