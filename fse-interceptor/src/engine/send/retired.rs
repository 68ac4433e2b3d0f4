//! The sequence numbers of streams that have ended. SRTP forbids using any twice, should an SSRC
//! return.

use std::collections::VecDeque;

use super::streams::Numbering;
use crate::api::bounds::MAX_FLOWS;
use crate::engine::packet::{Stream, Track};

/// A flow has up to three streams.
const MAX_STREAMS: usize = 3 * MAX_FLOWS;

/// SSRCs, oldest first, each with the last number that it used.
#[derive(Debug, Default)]
pub(crate) struct Retired(VecDeque<(u32, u16)>);

impl Retired {
    pub(crate) fn add(&mut self, track: &Track, Numbering { media, rtx, fec }: Numbering) {
        let last = media.map(|next| next.wrapping_sub(1));
        let streams =
            [last.zip(Some(track.media)), Some(rtx).zip(track.rtx), Some(fec).zip(track.fec)];
        for (last, Stream { ssrc, .. }) in streams.into_iter().flatten() {
            self.0.retain(|it| it.0 != ssrc);
            self.0.push_back((ssrc, last));
        }
        self.0.drain(..self.0.len().saturating_sub(MAX_STREAMS));
    }

    /// Where a new track's streams start.
    pub(crate) fn numbering(&self, track: &Track) -> Numbering {
        let last = |stream: Stream| Some(self.0.iter().find(|it| it.0 == stream.ssrc)?.1);
        Numbering {
            media: last(track.media).map(|last| last.wrapping_add(1)),
            rtx: track.rtx.and_then(last).unwrap_or(0),
            fec: track.fec.and_then(last).unwrap_or(0),
        }
    }
}
