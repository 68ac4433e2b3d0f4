//! What the two lines do together, or alike: groups and data channels.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_interceptor::{Builder, Control, DataSender, DataSize, Error, FlowConfig, Group, Priority};
use fse_net::link::{Link, LinkConfig, UdpLink, without_candidates};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use webrtc::data_channel::DataChannelEvent;
use webrtc_017::data_channel::data_channel_state::RTCDataChannelState;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;

use crate::line_017::Sender;
use crate::line_021::{accept, add_track, exchange};
use crate::peers::v021::Peer;
use crate::peers::{Received, v017};
use crate::{eventually, link, wait_for};

/// One bottleneck for the media of several connections.
pub(crate) struct Uplink {
    entrance: mpsc::UnboundedSender<(Arc<UdpSocket>, Vec<u8>)>,
    tasks: JoinSet<()>,
}

impl Uplink {
    pub(crate) fn new() -> Self {
        Self::over(link())
    }

    pub(crate) fn over(config: LinkConfig) -> Self {
        let (entrance, mut waiting) = mpsc::unbounded_channel::<(Arc<UdpSocket>, Vec<u8>)>();
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            let (start, mut link) = (Instant::now(), Link::new(config, 1).unwrap());
            loop {
                if let Ok(Some(datagram)) =
                    tokio::time::timeout(Duration::from_millis(1), waiting.recv()).await
                {
                    link.send(
                        start.elapsed(),
                        DataSize::bytes(datagram.1.len() as u64 + 28),
                        datagram,
                    );
                }
                while let Some((socket, datagram)) = link.receive(start.elapsed()) {
                    let _ = socket.send(&datagram).await;
                }
            }
        });
        Self { entrance, tasks }
    }

    /// Puts it in front of the answer's author, and returns the answer to give to the sender.
    pub(crate) async fn in_front_of(&mut self, answer: &str) -> String {
        let (relay, answer) =
            UdpLink::for_answer(answer, LinkConfig::new(), LinkConfig::new(), 1).await.unwrap();
        let bind = || UdpSocket::bind("127.0.0.1:0");
        let (front, back) = (bind().await.unwrap(), Arc::new(bind().await.unwrap()));
        back.connect(relay.address()).await.unwrap();
        let [old, new] = [relay.address(), front.local_addr().unwrap()]
            .map(|address| format!(" {} typ", address.port()));
        let entrance = self.entrance.clone();
        self.tasks.spawn(async move {
            let (_relay, mut sender, mut out, mut home) = (relay, None, [0; 2048], [0; 2048]);
            loop {
                tokio::select! {
                    Ok((len, from)) = front.recv_from(&mut out) => {
                        sender = Some(from);
                        let _ = entrance.send((back.clone(), out[..len].to_vec()));
                    }
                    Ok(len) = back.recv(&mut home), if sender.is_some() => {
                        let _ = front.send_to(&home[..len], sender.unwrap()).await;
                    }
                }
            }
        });
        answer.replace(&old, &new)
    }
}

/// Returns the receiver, and what it gets.
pub(crate) async fn connect_017(
    sender: &Sender,
    uplink: &mut Uplink,
) -> (webrtc_017::peer_connection::RTCPeerConnection, Received) {
    let receiver =
        v017::api(Builder::new(), true).0.new_peer_connection(Default::default()).await.unwrap();
    let offer =
        v017::describe(&sender.connection, sender.connection.create_offer(None).await.unwrap())
            .await;
    let (answer, received) = v017::answer(&receiver, without_candidates(&offer)).await;
    let answer = RTCSessionDescription::answer(uplink.in_front_of(&answer).await).unwrap();
    sender.connection.set_remote_description(answer).await.unwrap();
    (receiver, received)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn priorities_hold_across_connections_of_both_lines_that_join_and_leave_while_running() {
    let (group, mut uplink) = (Group::new(), Uplink::new());
    let old = Sender::new(&v017::api(Builder::new().group(&group), true)).await;
    old.tracks[1].0.set_paused(true).unwrap();
    let (_old_receiver, from_old) = connect_017(&old, &mut uplink).await;

    let (mut new, mut new_receiver) =
        (Peer::new().await, Peer::counting_into(from_old.clone()).await);
    let (low, _) = add_track(&new, 1, Priority::Low).await;
    let answer = exchange(&mut new, &mut new_receiver).await;
    accept(&new, uplink.in_front_of(&answer).await).await;
    eventually("the second connection sends", || from_old.has(1)).await;
    assert_eq!(old.control.stats().group, None);

    new.control.set_group(Some(&group)).unwrap();
    from_old.expect_four_to_one(old.ssrc(0), 1).await;
    old.tracks[0].0.set_priority(Priority::Low).and(low.set_priority(Priority::High)).unwrap();
    from_old.expect_four_to_one(1, old.ssrc(0)).await;
    assert_eq!(new.control.stats().group.map(|group| group.connections), Some(2));

    new.connection.close().await.unwrap();
    let alone =
        || old.control.stats().group.is_none() && old.tracks[0].0.target().as_bps() > 1_500_000;
    eventually("the first connection has the link", alone).await;
}

/// Sends a file at `low` beside video at `high`, then `close`s, and checks what `arrivals` gets.
async fn send_file(
    control: &Control,
    sender: &mut DataSender,
    close: impl Future<Output = ()>,
    mut arrivals: mpsc::UnboundedReceiver<Vec<u8>>,
) {
    let file: Vec<u8> = (0..50_000u32).flat_map(u32::to_be_bytes).collect();
    let (start, mut arrived) = (Instant::now(), Vec::new());
    wait_for("the file is sent", async { sender.write_all(&file).await.unwrap() }).await;
    // A fifth of 2 Mbit/s carries it in over four seconds, and the whole link in under one.
    assert!(start.elapsed() > Duration::from_secs(2), "{:?}", control.stats());
    let stats = control.stats();
    assert!(stats.external_flows[0].share < stats.flows[0].share, "{stats:?}");
    // A large message passes the pacer at once, so nearly all of it is still in the channel.
    let last = vec![7; 16_000];
    sender.send(&last).await.unwrap();
    wait_for("all is acknowledged", async { sender.finish().await.unwrap() }).await;
    close.await;
    wait_for("the file arrives", async {
        while arrived.len() < file.len() + last.len() {
            arrived.extend(arrivals.recv().await.unwrap());
        }
    })
    .await;
    assert!(arrived == [file, last].concat());
}

async fn expect_an_error(sender: &mut DataSender) {
    let endless = async { while sender.send(&[0; 1000]).await.is_ok() {} };
    wait_for("sending fails once the connection has closed", endless).await;
    assert!(sender.finish().await.is_err());
}

#[tokio::test]
async fn a_data_sender_paces_a_file_on_0_21() {
    let (mut peer, mut receiver, mut uplink) =
        (Peer::new().await, Peer::new().await, Uplink::new());
    let (video, _) = add_track(&peer, 1, Priority::High).await;
    let negotiated = || {
        Some(rtc::data_channel::RTCDataChannelInit { negotiated: Some(1), ..Default::default() })
    };
    let channel = peer.connection.create_data_channel("file", negotiated()).await.unwrap();
    let incoming = receiver.connection.create_data_channel("file", negotiated()).await.unwrap();
    let (deliver, arrivals) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Some(event) = incoming.poll().await {
            if let DataChannelEvent::OnMessage(message) = event {
                let _ = deliver.send(message.data.to_vec());
            }
        }
    });
    let answer = exchange(&mut peer, &mut receiver).await;
    accept(&peer, uplink.in_front_of(&answer).await).await;
    wait_for("the channel opens", async {
        while !matches!(channel.poll().await.unwrap(), DataChannelEvent::OnOpen) {}
    })
    .await;
    eventually("the video has the link", || video.target().as_bps() > 1_500_000).await;

    let mut sender =
        DataSender::new(peer.control.external_flow(FlowConfig::new()).unwrap(), channel);
    let close = async { peer.connection.close().await.unwrap() };
    send_file(&peer.control, &mut sender, close, arrivals).await;
    expect_an_error(&mut sender).await;
}

#[tokio::test]
async fn a_data_sender_paces_a_file_on_0_17() {
    let (peer, mut uplink) = (Sender::new(&v017::api(Builder::new(), true)).await, Uplink::new());
    peer.tracks[1].0.set_paused(true).unwrap();
    let channel = peer.connection.create_data_channel("file", None).await.unwrap();
    let (receiver, _) = connect_017(&peer, &mut uplink).await;
    let (deliver, arrivals) = mpsc::unbounded_channel();
    receiver.on_data_channel(Box::new(move |incoming| {
        let deliver = deliver.clone();
        incoming.on_message(Box::new(move |message| {
            let _ = deliver.send(message.data.to_vec());
            Box::pin(async {})
        }));
        Box::pin(async {})
    }));
    eventually("the channel opens", || channel.ready_state() == RTCDataChannelState::Open).await;
    eventually("the video has the link", || peer.tracks[0].0.target().as_bps() > 1_500_000).await;

    let mut sender =
        DataSender::new_017(peer.control.external_flow(FlowConfig::new()).unwrap(), channel);
    let close = async { peer.connection.close().await.unwrap() };
    send_file(&peer.control, &mut sender, close, arrivals).await;
    expect_an_error(&mut sender).await;
}

#[tokio::test]
async fn a_stream_is_refused_on_a_channel_that_would_corrupt_it() {
    let (new, old) = (Peer::new().await, Sender::new(&v017::api(Builder::new(), true)).await);
    for (ordered, max_retransmits, max_packet_life_time) in
        [(false, None, None), (true, Some(0), None), (true, None, Some(500))]
    {
        let init = rtc::data_channel::RTCDataChannelInit {
            ordered,
            max_retransmits,
            max_packet_life_time,
            ..Default::default()
        };
        let on_new = new.connection.create_data_channel("file", Some(init)).await.unwrap();
        let init = webrtc_017::data_channel::data_channel_init::RTCDataChannelInit {
            ordered: Some(ordered),
            max_retransmits,
            max_packet_life_time,
            ..Default::default()
        };
        let on_old = old.connection.create_data_channel("file", Some(init)).await.unwrap();
        let flow = |control: &Control| control.external_flow(FlowConfig::new()).unwrap();
        for mut sender in [
            DataSender::new(flow(&new.control), on_new),
            DataSender::new_017(flow(&old.control), on_old),
        ] {
            assert!(matches!(sender.write_all(b"part").await, Err(Error::UnreliableChannel)));
        }
    }
}
