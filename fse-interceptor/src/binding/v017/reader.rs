//! RTCP for one sender. The stack reads it only while the application does, so a task reads it
//! instead and keeps it for the application.

use std::sync::Arc;
use std::time::Duration;

use webrtc_017::interceptor::{Attributes, Error};

use super::driver::SWEEP;
use super::inbox::Sender;
use super::packets;
use super::state::{Reader, Shared, now};
use crate::api::lock;

const BUFFER_LEN: usize = 8192;
const ERROR_PAUSE: Duration = Duration::from_millis(20);

pub(super) async fn pump(shared: Arc<Shared>, stack: Arc<Reader>, sender: Sender) {
    let (mut buffer, attributes) = (vec![0; BUFFER_LEN], Attributes::new());
    // The stack does not close the stream of a track that ends. It only lets go of it, and this
    // task then keeps it alive while the track's last packets leave.
    while Arc::strong_count(&stack) > 1 || lock(&shared.state).finish_stream(&stack) {
        let mut message =
            match tokio::time::timeout(SWEEP, stack.read(&mut buffer, &attributes)).await {
                Ok(Ok((message, _))) => message,
                Ok(Err(error)) => {
                    if matches!(error, Error::Rtcp(_)) {
                        lock(&shared.state).engine.on_malformed("it does not parse");
                    }
                    // Once the transport is gone, every read fails at once.
                    tokio::time::sleep(ERROR_PAUSE).await;
                    continue;
                }
                Err(_) => continue,
            };
        {
            let engine = &mut lock(&shared.state).engine;
            let now = engine.begin_rtcp(now());
            message.retain_mut(|packet| packets::read_rtcp(engine, now, packet));
            engine.end_rtcp(now);
        }
        shared.wake.notify_one();
        if let Some(inbox) = sender.0.upgrade().filter(|_| !message.is_empty()) {
            inbox.push(message);
        }
    }
}
