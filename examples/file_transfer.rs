//! Sends a file on a data channel at `low`, beside a video at `high`.
//!
//! Both go to a second PeerConnection in the same process, through a shaped link of 3 Mbit/s.
//!
//! `cargo run --release -p examples --example file-transfer -- [FILE]`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Parser;
use examples::Frames;
use fse_interceptor::{Bitrate, Builder, Control, DataSender, Flow, FlowConfig, Priority};
use fse_net::link::{LinkConfig, UdpLink, without_candidates};
use fse_net::whep::{Outlet, Peer, PeerConfig};
use rtc::rtp_transceiver::rtp_sender::RTCRtpCodec;
use tokio::io::{AsyncRead, AsyncReadExt};
use webrtc::data_channel::DataChannelEvent;
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

const SSRC: u32 = 1234;

/// Sends a file on a data channel, beside a video
#[derive(Parser)]
struct Cli {
    /// Without one, it sends 600 kB of filler
    file: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut file: Box<dyn AsyncRead + Unpin> = match Cli::parse().file {
        Some(path) => Box::new(
            tokio::fs::File::open(&path)
                .await
                .with_context(|| format!("opening {}", path.display()))?,
        ),
        None => Box::new(tokio::io::repeat(b'x').take(600_000)),
    };
    let ((sender, control), (receiver, _)) = (peer().await?, peer().await?);
    let vp8 =
        RTCRtpCodec { mime_type: "video/VP8".to_owned(), clock_rate: 90_000, ..Default::default() };
    let video = sender.add_track("video", SSRC, vp8).await?;
    let channel = sender.connection().create_data_channel("file", None).await?;
    let _link = connect(&sender, &receiver).await?;
    while !matches!(
        channel.poll().await.context("the channel has closed")?,
        DataChannelEvent::OnOpen
    ) {}

    let camera = control.flow(SSRC, FlowConfig::new().priority(Priority::High))?;
    let mut data =
        DataSender::new(control.external_flow(FlowConfig::new().priority(Priority::Low))?, channel);
    let send = async {
        let (mut buffer, mut sent) = (vec![0; 64 * 1024], 0);
        while let len @ 1.. = file.read(&mut buffer).await? {
            // This waits for as long as the file is ahead of its share.
            data.write_all(&buffer[..len]).await?;
            sent += len;
        }
        data.send(&[]).await?;
        data.finish().await?;
        anyhow::Ok(sent)
    };
    let (sent, received) = tokio::select! {
        counts = async { tokio::try_join!(send, receive(&receiver)) } => counts?,
        result = play(camera, video) => return result,
        () = report(&control) => return Ok(()),
    };
    println!("sent {sent} bytes, received {received}");
    // The video has stopped. Its last frames leave before the connections close.
    Ok(control.flush().await?)
}

async fn peer() -> Result<(Peer, Control)> {
    let mut media_engine = MediaEngine::default();
    media_engine.register_default_codecs()?;
    let registry = register_default_interceptors(Registry::new(), &mut media_engine)?;
    let (registry, control) = Builder::new().install(registry, &mut media_engine)?;
    let config = PeerConfig::new([127, 0, 0, 1].into());
    Ok((Peer::new(registry, media_engine, config).await?, control))
}

async fn connect(sender: &Peer, receiver: &Peer) -> Result<UdpLink> {
    receiver.take_offer(without_candidates(&sender.offer().await?)).await?;
    let back = LinkConfig::new().delay(Duration::from_millis(25));
    let forward = back.clone().capacity(Bitrate::mbps(3));
    let (link, answer) = UdpLink::for_answer(&receiver.answer().await?, forward, back, 1).await?;
    sender.take_answer(answer).await?;
    sender.connected().await?;
    Ok(link)
}

/// Counts bytes up to the empty message that ends the file.
async fn receive(receiver: &Peer) -> Result<usize> {
    let (channel, mut received) =
        (receiver.next_data_channel().await.context("no channel came")?, 0);
    while let Some(event) = channel.poll().await {
        match event {
            DataChannelEvent::OnMessage(message) if message.data.is_empty() => return Ok(received),
            DataChannelEvent::OnMessage(message) => received += message.data.len(),
            _ => {}
        }
    }
    bail!("the channel closed after {received} bytes")
}

async fn play(flow: Flow, outlet: Outlet) -> Result<()> {
    let (payload_type, mut frames) =
        (outlet.payload_type("video/VP8").await.context("no VP8")?, Frames::new(flow));
    while let Some(packets) = frames.next().await {
        for packet in packets {
            outlet.write(payload_type, packet).await?;
        }
    }
    bail!("the connection has closed")
}

async fn report(control: &Control) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let stats = control.stats();
        if let ([video], [file]) = (&stats.flows[..], &stats.external_flows[..]) {
            let [video, file] = [video, file].map(|flow| flow.share.as_kbps_f64());
            println!(
                "video {video:.0} kbit/s, file {file:.0} kbit/s, queue {} ms",
                stats.queuing_delay.as_millis()
            );
        }
    }
}
