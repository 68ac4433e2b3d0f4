//! The publisher and the subscribers, and what they measure of the SFU.

use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fse_interceptor::Bitrate;
use fse_net::whep::{Outlet, Packet, Peer};
use rtc::rtp_transceiver::rtp_sender::RtpCodecKind;
use rtc::rtp_transceiver::{RTCRtpTransceiverDirection, RTCRtpTransceiverInit};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::task::JoinSet;
use webrtc::media_stream::track_remote::TrackRemoteEvent;

use crate::stack::{self, Mode, PAYLOAD_TYPE, SSRC};

const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 30);
const WARM_UP: Duration = Duration::from_secs(5);
const MAX_PAYLOAD: u64 = 1180;
/// A VP8 descriptor and frame tag, and the time of sending.
const HEADER_LEN: usize = 10;

pub(crate) struct Run {
    /// The fraction of the published packets that reached the subscribers.
    pub(crate) delivered: f64,
    pub(crate) cores: f64,
    /// What the SFU's resident memory has grown by since the publisher connected.
    pub(crate) memory_kb: f64,
    /// From the publisher's write to a subscriber's read, so with both their stacks.
    pub(crate) delay_p99: Duration,
}

#[derive(Default)]
struct Tally {
    published: usize,
    delays: Vec<Duration>,
}

type Shared = Arc<Mutex<Tally>>;

pub(crate) async fn measure(
    mode: Mode,
    subscribers: u16,
    rate: Bitrate,
    time: Duration,
) -> Result<Run> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["--serve", mode.name()]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut sfu = command.kill_on_drop(true).spawn()?;
    let (id, (mut offers, answers)) =
        sfu.id().zip(sfu.stdin.take().zip(sfu.stdout.take())).context("the SFU has ended")?;
    let mut answers = BufReader::new(answers).lines();
    let mut connect = async |peer: &Peer| {
        offers
            .write_all(format!("{}\n", serde_json::to_string(&peer.offer().await?)?).as_bytes())
            .await?;
        let answer = answers.next_line().await?.context("the SFU has ended")?;
        anyhow::Ok(peer.take_answer(serde_json::from_str(&answer)?).await?)
    };

    let (start, tally, mut tasks) = (Instant::now(), Shared::default(), JoinSet::new());
    let (publisher, _) = stack::peer(Mode::Plain).await?;
    let outlet = publisher.add_track("video", SSRC, stack::vp8()).await?;
    connect(&publisher).await?;
    publisher.connected().await?;
    let memory_before = memory_kb(id)?;
    for _ in 0..subscribers {
        let (peer, _) = stack::peer(Mode::Plain).await?;
        let init = RTCRtpTransceiverInit {
            direction: RTCRtpTransceiverDirection::Recvonly,
            ..Default::default()
        };
        peer.connection().add_transceiver_from_kind(RtpCodecKind::Video, Some(init)).await?;
        connect(&peer).await?;
        // Subscribers that joined at one instant would all report at one instant.
        tokio::time::sleep(Duration::from_millis(7)).await;
        tasks.spawn(watch(peer, start, tally.clone()));
    }
    tasks.spawn(publish(outlet, rate, start, tally.clone()));

    let take = || std::mem::take(&mut *tally.lock().expect("no task panics"));
    tokio::time::sleep(WARM_UP).await;
    let (_, since, cpu_before) = (take(), Instant::now(), cpu_time(id)?);
    tokio::time::sleep(time).await;
    let Tally { published, mut delays } = take();
    let cores = (cpu_time(id)? - cpu_before).div_duration_f64(since.elapsed());
    delays.sort_unstable();
    Ok(Run {
        delivered: delays.len() as f64 / (published * usize::from(subscribers)) as f64,
        cores,
        memory_kb: memory_kb(id)? - memory_before,
        delay_p99: *delays.get(delays.len() * 99 / 100).context("nothing was delivered")?,
    })
}

/// Even frames, of which every thirtieth says that it is a key frame.
async fn publish(outlet: Outlet, rate: Bitrate, start: Instant, tally: Shared) -> Result<()> {
    let (mut ticks, mut sequence, size) =
        (tokio::time::interval(FRAME), 0u16, (rate * FRAME).as_bytes());
    let count = size.div_ceil(MAX_PAYLOAD);
    for frame in 0u32.. {
        ticks.tick().await;
        for index in 0..count {
            let mut payload = vec![if index == 0 { 0x10 } else { 0 }, (frame % 30 != 0).into()];
            payload.extend((start.elapsed().as_micros() as u64).to_be_bytes());
            payload.resize(HEADER_LEN.max((size / count) as usize), 0);
            sequence = sequence.wrapping_add(1);
            let packet =
                Packet::new(sequence, frame.wrapping_mul(3000), index + 1 == count, payload.into());
            outlet.write(PAYLOAD_TYPE, packet).await?;
            tally.lock().expect("no task panics").published += 1;
        }
    }
    Ok(())
}

async fn watch(peer: Peer, start: Instant, tally: Shared) -> Result<()> {
    let remote = peer.next_track().await.context("the subscriber has no track")?;
    while let Some(event) = remote.poll().await {
        if let TrackRemoteEvent::OnRtpPacket(packet) = event
            && let Some(&[_, _, ref sent @ ..]) = packet.payload.first_chunk::<HEADER_LEN>()
        {
            let delay =
                start.elapsed().saturating_sub(Duration::from_micros(u64::from_be_bytes(*sent)));
            tally.lock().expect("no task panics").delays.push(delay);
        }
    }
    Ok(())
}

/// Of all its threads, in the kernel too.
fn cpu_time(process: u32) -> Result<Duration> {
    let mut nanos = 0;
    for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
        let text = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        nanos += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(Duration::from_nanos(nanos))
}

fn memory_kb(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}
