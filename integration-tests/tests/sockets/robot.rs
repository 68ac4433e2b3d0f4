//! A robot with two connections in a group: one for its driver's camera, and one for a second
//! camera, a log upload and control messages. The second camera is paused.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fse_interceptor::{
    Builder, Control, DataPacer, DataSender, Flow, FlowConfig, Group, Limit, Priority,
};
use webrtc::data_channel::DataChannelEvent;
use webrtc_017::data_channel::data_channel_state::RTCDataChannelState;

use crate::both_lines::{Uplink, connect_017};
use crate::line_017::Sender;
use crate::line_021::{accept, add_track, exchange};
use crate::peers::v021::Peer;
use crate::peers::{Received, v017};
use crate::{eventually, link, wait_for};

/// Longer than the upload took to run away when a pause still ended its membership.
const WATCHED: Duration = Duration::from_secs(12);

/// What the second connection's receiver has got.
#[derive(Clone)]
struct Arrivals {
    start: Instant,
    /// The upload's bytes, and each control message's delay.
    got: Arc<Mutex<(usize, Vec<Duration>)>>,
}

impl Arrivals {
    fn new() -> Self {
        Self { start: Instant::now(), got: Arc::default() }
    }

    fn stamp(&self) -> Vec<u8> {
        (self.start.elapsed().as_micros() as u64).to_be_bytes().to_vec()
    }

    fn add(&self, message: &[u8]) {
        let (uploaded, delays) = &mut *self.got.lock().unwrap();
        match message.try_into().map(u64::from_be_bytes) {
            Ok(sent) => delays.push(self.start.elapsed() - Duration::from_micros(sent)),
            Err(_) => *uploaded += message.len(),
        }
    }
}

struct Robot {
    /// The driver's camera, and what has arrived of it.
    camera: (Flow, Received),
    second: Flow,
    /// The second connection's.
    control: Control,
    arrivals: Arrivals,
}

fn uplink() -> Uplink {
    Uplink::over(link().capacity(fse_interceptor::Bitrate::mbps(4)))
}

fn logs(control: &Control) -> fse_interceptor::ExternalFlow {
    control.external_flow(FlowConfig::new().priority(Priority::VeryLow)).unwrap()
}

impl Robot {
    async fn check(self, mut upload: DataSender, mut command: impl AsyncFnMut(Vec<u8>)) {
        let Self { camera: (camera, received), second, control, arrivals } = self;
        tokio::spawn(
            async move { while upload.send(&[0; DataPacer::MESSAGE_LEN]).await.is_ok() {} },
        );
        let is_coupled = || {
            let ratio = camera.target() / second.target();
            camera.target().as_bps() > 2_400_000 && (3.6..4.4).contains(&ratio)
        };
        eventually("the cameras share the link", is_coupled).await;

        second.set_paused(true).unwrap();
        *arrivals.got.lock().unwrap() = Default::default();
        let (start, before) = (Instant::now(), received.bytes(camera.ssrc()));
        while start.elapsed() < WATCHED {
            command(arrivals.stamp()).await;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let kbps = |bytes: usize| bytes as f64 / 125.0 / start.elapsed().as_secs_f64();
        let (uploaded, mut delays) = std::mem::take(&mut *arrivals.got.lock().unwrap());
        delays.sort();
        let (video, upload) = (kbps(received.bytes(camera.ssrc()) - before), kbps(uploaded));
        let p95 = delays[delays.len() * 95 / 100];
        println!("camera {video:.0} kbit/s, upload {upload:.0} kbit/s, control p95 {p95:?}");
        assert!(upload < 450.0 && (6.5..9.5).contains(&(video / upload)), "{:?}", control.stats());

        camera.set_paused(true).unwrap();
        let is_free = || {
            let stats = control.stats();
            stats.limited_by == Limit::Unmeasured
                && stats.external_flows[0].target.as_bps() > 4_000_000
        };
        eventually("the upload is left to SCTP", is_free).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_upload_keeps_to_its_share_while_another_connection_measures_on_0_21() {
    let _turn = crate::PROCESSOR.lock().await;
    let (group, mut uplink, arrivals) = (Group::new(), uplink(), Arrivals::new());
    let [mut first, mut second, mut driver, mut depot] =
        [Peer::new().await, Peer::new().await, Peer::new().await, Peer::new().await];
    let (camera, _) = add_track(&first, 1, Priority::High).await;
    let (other, _) = add_track(&second, 2, Priority::Low).await;
    let mut channels = Vec::new();
    for id in [1, 2] {
        let init = || {
            Some(rtc::data_channel::RTCDataChannelInit {
                negotiated: Some(id),
                ..Default::default()
            })
        };
        channels.push(second.connection.create_data_channel("", init()).await.unwrap());
        let (incoming, arrivals) =
            (depot.connection.create_data_channel("", init()).await.unwrap(), arrivals.clone());
        tokio::spawn(async move {
            while let Some(event) = incoming.poll().await {
                if let DataChannelEvent::OnMessage(message) = event {
                    arrivals.add(&message.data);
                }
            }
        });
    }
    for (sender, receiver) in [(&mut first, &mut driver), (&mut second, &mut depot)] {
        sender.control.set_group(Some(&group)).unwrap();
        let answer = exchange(sender, receiver).await;
        accept(sender, uplink.in_front_of(&answer).await).await;
    }
    for channel in &channels {
        let opens =
            async { while !matches!(channel.poll().await.unwrap(), DataChannelEvent::OnOpen) {} };
        wait_for("the channel opens", opens).await;
    }
    let upload = DataSender::new(logs(&second.control), channels[0].clone());
    let robot = Robot {
        camera: (camera, driver.received.clone()),
        second: other,
        control: second.control.clone(),
        arrivals,
    };
    robot.check(upload, async |message| channels[1].send(message[..].into()).await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_upload_keeps_to_its_share_while_another_connection_measures_on_0_17() {
    let _turn = crate::PROCESSOR.lock().await;
    let (mut uplink, arrivals) = (uplink(), Arrivals::new());
    let api = v017::api(Builder::new().group(&Group::new()), true);
    let (first, second) = (Sender::new(&api).await, Sender::new(&api).await);
    first.tracks[1].0.set_paused(true).and(second.tracks[0].0.set_paused(true)).unwrap();
    let new_channel = async || second.connection.create_data_channel("", None).await.unwrap();
    let channels = [new_channel().await, new_channel().await];
    let (_driver, received) = connect_017(&first, &mut uplink).await;
    let (depot, _) = connect_017(&second, &mut uplink).await;
    let sink = arrivals.clone();
    depot.on_data_channel(Box::new(move |incoming| {
        let sink = sink.clone();
        incoming.on_message(Box::new(move |message| {
            sink.add(&message.data);
            Box::pin(async {})
        }));
        Box::pin(async {})
    }));
    let are_open = || channels.iter().all(|it| it.ready_state() == RTCDataChannelState::Open);
    eventually("the channels open", are_open).await;
    let upload = DataSender::new_017(logs(&second.control), channels[0].clone());
    let (camera, other) = (first.tracks[0].0.clone(), second.tracks[1].0.clone());
    let robot = Robot {
        camera: (camera, received),
        second: other,
        control: second.control.clone(),
        arrivals,
    };
    robot.check(upload, async |message| _ = channels[1].send(&message.into()).await.unwrap()).await;
}

#[tokio::test]
async fn a_connection_with_no_track_is_seen_and_paced_on_0_17() {
    let (api, mut uplink) = (v017::api(Builder::new().group(&Group::new()), true), Uplink::new());
    let camera = Sender::new(&api).await;
    let _receiver = connect_017(&camera, &mut uplink).await;
    let (_connection, control) =
        api.1.attach(api.0.new_peer_connection(Default::default())).await.unwrap();
    let flow = logs(&control);
    let has_its_share = || {
        flow.count(flow.target() * crate::POLL);
        let (stats, ratio) = (control.stats(), camera.tracks[0].0.target() / flow.target());
        stats.group.is_some()
            && stats.external_flow(flow.id()).is_some()
            && (7.0..10.0).contains(&ratio)
    };
    eventually("the flow has an eighth of the camera's rate", has_its_share).await;
}
