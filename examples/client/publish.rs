//! `--whip`: publishes a track to a server.

use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use examples::{Extras, Options};

use crate::sender::Sender;
use crate::video::{Ended, Video};
use crate::whip::Endpoint;

/// Publishes until Ctrl-C or the video's end, or until the server ends the connection.
pub(crate) async fn run(
    options: &Options,
    extras: &Extras,
    endpoint: &Endpoint,
    simulcast: bool,
    (video, video_ended): (Video, Ended),
) -> Result<()> {
    let (mut sender, recording) = Sender::new(options, extras, endpoint.local_ip).await?;
    let (track, others) = options.tracks.split_first().context("there is no --track")?;
    if !others.is_empty() {
        eprintln!("WHIP carries one video track, so only the first --track is sent");
    }
    match simulcast {
        true => sender.add_simulcast(track, &video).await?,
        false => sender.add_tracks(&[*track], &video).await?,
    }

    // This keeps the connection open until the DELETE, which would otherwise find no session.
    let (peer, control) = (sender.peer.clone(), sender.control.clone());
    let offer = peer.offer().await?.replace("a=sendrecv", "a=sendonly");
    let (session, answer) = endpoint.start(&offer).await?;
    let writer = recording.keep();
    let publish = async {
        peer.take_answer(answer).await?;
        println!("Publishing; Ctrl-C ends it");
        tokio::select! {
            result = video_ended => result,
            result = sender.run() => result.and(Err(anyhow!("the server has gone"))),
            result = tokio::signal::ctrl_c() => Ok(result?),
        }
    };
    let published = publish.await;
    // The encoders have stopped. Their last frames leave before the session ends.
    if published.is_ok()
        && let Err(error) = control.flush().await
    {
        eprintln!("{error}");
    }
    let ended = endpoint.end(session).await.context("the session could not be ended");
    if let (Err(_), Err(error)) = (&published, &ended) {
        eprintln!("{error:#}");
    }
    peer.connection().close().await?;
    // The recorder has warned of any failure itself.
    let _ = tokio::task::spawn_blocking(|| writer.map(JoinHandle::join)).await;
    published.and(ended)
}
