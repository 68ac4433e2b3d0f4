//! Tells whether a media engine has codecs.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use webrtc_017::api::APIBuilder;
use webrtc_017::api::media_engine::MediaEngine;
use webrtc_017::interceptor::noop::NoOp;
use webrtc_017::rtp_transceiver::rtp_codec::RTPCodecType;

/// Only a receiver shows them, so this lends the media engine to one that is never used. Without a
/// transceiver it answers at once, and needs no runtime.
pub(super) fn are_missing(media_engine: &mut MediaEngine) -> bool {
    let api = APIBuilder::new().with_media_engine(std::mem::take(media_engine)).build();
    let missing = [RTPCodecType::Video, RTPCodecType::Audio].into_iter().all(|kind| {
        let receiver = api.new_rtp_receiver(kind, Arc::default(), Arc::new(NoOp));
        let answer = pin!(receiver.get_parameters()).poll(&mut Context::from_waker(Waker::noop()));
        matches!(answer, Poll::Ready(parameters) if parameters.codecs.is_empty())
    });
    let lent = api.media_engine();
    drop(api);
    *media_engine = Arc::into_inner(lent).unwrap_or_default();
    missing
}
