//! Encodes a camera's pictures as an `EncoderAdapter` says, on a thread of its own.

use std::time::Instant;

use anyhow::{Context, Result};
use examples::{Audience, Camera};
use fse_interceptor::EncoderAdapter;
use tokio::runtime::Handle;

use crate::h264::H264;

/// The thread ends with the video, or once the audience has gone.
pub(crate) fn start(camera: Camera, adapter: EncoderAdapter) -> Audience {
    let (audience, runtime) = (Audience::new(adapter), Handle::current());
    let own = audience.clone();
    std::thread::spawn(move || {
        if let Err(error) = runtime.block_on(run(camera, &own)) {
            eprintln!("the encoder has failed: {error:#}");
            own.fail();
        }
    });
    audience
}

async fn run(mut camera: Camera, audience: &Audience) -> Result<()> {
    let (start, mut encoder) = (Instant::now(), None::<H264>);
    while let Some(picture) = camera.next().await.filter(|_| !audience.has_gone()) {
        let Some(plan) = audience.plan(picture.captured) else { continue };
        if let Some(settings) = plan.change {
            match &mut encoder {
                Some(encoder) => encoder.configure(settings)?,
                None => encoder = Some(H264::new(camera.format, settings)?),
            }
        }
        let encoder = encoder.as_mut().context("the first plan has no settings")?;
        let time = picture.captured.saturating_duration_since(start);
        audience.deliver(encoder.encode(&picture.planes, time, plan.key)?);
    }
    Ok(())
}
