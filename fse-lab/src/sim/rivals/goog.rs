//! `goog_cc`, a port of libwebrtc's controller. It leaves the transport to its user, so this file
//! supplies what libwebrtc has around it: a pacer that obeys its rate, window and probe clusters,
//! a send history, and a target that makes room for retransmissions.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fse_core::Bitrate;
use goog_cc::network_control::{NetworkControllerConfig, NetworkControllerInterface};
use goog_cc::transport as cc;
use goog_cc::units::{DataRate, DataSize, Timestamp};
use goog_cc::{GoogCcConfig, GoogCcNetworkController};
use rtc::interceptor::{Packet, Registry, Slot, StreamInfo, TaggedPacket, convert_twcc};
use rtc::peer_connection::configuration::interceptor_registry::configure_twcc_receiver_only;
use rtc::rtcp::transport_feedbacks::transport_layer_cc::TransportLayerCc;
use rtc::rtp;
use rtc::shared::marshal::MarshalSize;

use super::Estimate;
use crate::Error;
use crate::scenario::Connection;
use crate::sim::hook::{Hook, Hooked, tagged};
use crate::sim::stack::{Stack, base_stack};

const PROCESS_INTERVAL: Duration = Duration::from_millis(25);
const KEEPALIVE: Duration = Duration::from_millis(500);
const MAX_QUEUE_TIME: f64 = 2.0;
const OVERHEAD: usize = 44;
const MAX_HISTORY: usize = 1 << 15;

pub(super) fn stack(
    connection: &Connection,
    (min, max): (Bitrate, Bitrate),
    estimate: Estimate,
) -> Result<Stack, Error> {
    let (registry, mut media_engine) = base_stack(connection.rtx)?;
    configure_twcc_receiver_only(Registry::new(), &mut media_engine).map_err(Error::stack)?;
    let rate = |rate: Bitrate| Some(DataRate::from_bits_per_sec(rate.as_bps() as i64));
    let at_time = Timestamp::from_seconds(1000);
    let config = NetworkControllerConfig {
        field_trials: Default::default(),
        constraints: cc::TargetRateConstraints {
            at_time,
            min_data_rate: rate(min),
            max_data_rate: rate(max),
            starting_rate: rate(connection.start_rate),
        },
        stream_based_config: cc::StreamsConfig {
            at_time,
            max_total_allocated_bitrate: rate(max),
            ..Default::default()
        },
    };
    let controller = CONTROLLERS.with_borrow_mut(|controllers| {
        let key = controllers.last_key_value().map_or(0, |(key, _)| key + 1);
        controllers.insert(
            key,
            GoogCcNetworkController::new(config, GoogCcConfig { feedback_only: true }),
        );
        key
    });
    Ok((
        registry.with(
            Slot::CongestionControl,
            Hooked::new(Goog { controller, estimate, state: State::default() }),
        ),
        media_engine,
    ))
}

thread_local! {
    /// An interceptor must be `Send`, and the controller is not. A run stays on one thread.
    static CONTROLLERS: RefCell<BTreeMap<usize, GoogCcNetworkController>> = RefCell::default();
}

impl Drop for Goog {
    fn drop(&mut self) {
        CONTROLLERS.with_borrow_mut(|controllers| controllers.remove(&self.controller));
    }
}

struct Goog {
    /// Its key in [`CONTROLLERS`].
    controller: usize,
    estimate: Estimate,
    state: State,
}

#[derive(Default)]
struct State {
    epoch: Option<Instant>,
    next_process: Option<Instant>,
    next_send: Option<Instant>,
    extension: u8,
    /// Payload types by RTX SSRC, and the next sequence number of each.
    rtx: BTreeMap<u32, (u8, u16)>,
    repaired: BTreeMap<(u32, Vec<u8>), Instant>,
    rtt: Duration,
    queue: VecDeque<rtp::Packet>,
    queued_bytes: usize,
    pacing_bps: f64,
    target_bps: f64,
    /// Decaying sums of the bytes of repairs, and of all packets.
    repair_share: (f64, f64),
    window: Option<i64>,
    probes: VecDeque<(cc::ProbeClusterConfig, i64, i32)>,
    next_number: i64,
    history: BTreeMap<i64, cc::SentPacket>,
    /// Bytes sent after the newest packet reported.
    in_flight: i64,
    answered: i64,
}

impl Goog {
    fn call(
        &mut self,
        call: impl FnOnce(&mut GoogCcNetworkController) -> cc::NetworkControlUpdate,
    ) {
        let update = CONTROLLERS
            .with_borrow_mut(|controllers| controllers.get_mut(&self.controller).map(call));
        let (Some(update), state) = (update, &mut self.state) else { return };
        state.pacing_bps =
            update.pacer_config.map_or(state.pacing_bps, |pacer| pacer.data_rate().bps_float());
        state.target_bps = update.target_rate.map_or(state.target_bps, |target| {
            target.target_rate.bps_float() * (1.0 - target.cwnd_reduce_ratio)
        });
        state.window = update
            .congestion_window
            .filter(|window| window.is_finite())
            .map(|window| window.bytes())
            .or(state.window);
        state.probes.extend(update.probe_cluster_configs.into_iter().map(|probe| (probe, 0, 0)));
        if state.target_bps > 0.0 {
            self.estimate.set(
                state.target_bps
                    * (1.0 - (state.repair_share.0 / state.repair_share.1.max(1.0)).min(0.5)),
            );
        }
    }

    fn timestamp(&mut self, now: Instant) -> Timestamp {
        Timestamp::from_micros(
            1_000_000_000
                + now.saturating_duration_since(*self.state.epoch.get_or_insert(now)).as_micros()
                    as i64,
        )
    }

    fn padding(&self, probe: &cc::ProbeClusterConfig) -> Option<rtp::Packet> {
        let (&ssrc, &(payload_type, _)) = self.state.rtx.first_key_value()?;
        let len =
            ((probe.target_data_rate * probe.min_probe_delta).bytes() as usize).clamp(200, 1100);
        let header = rtp::Header { version: 2, ssrc, payload_type, ..Default::default() };
        Some(rtp::Packet { header, payload: vec![0; len].into() })
    }

    fn send(&mut self, now: Instant, mut packet: rtp::Packet) -> rtp::Packet {
        let send_time = self.timestamp(now);
        let state = &mut self.state;
        if let Some((_, sequence)) = state.rtx.get_mut(&packet.header.ssrc) {
            *sequence = sequence.wrapping_add(1);
            packet.header.sequence_number = *sequence;
        }
        let _ = packet.header.set_extension(
            state.extension,
            (state.next_number as u16).to_be_bytes().to_vec().into(),
        );
        let size = (packet.marshal_size() + OVERHEAD) as i64;
        let (mut pacing_info, mut bps) = (
            cc::PacedPacketInfo::default(),
            state.pacing_bps.max(state.queued_bytes as f64 * 8.0 / MAX_QUEUE_TIME),
        );
        if let Some((probe, bytes, packets)) = state.probes.front_mut() {
            let min_bytes = (probe.target_data_rate * probe.target_duration).bytes();
            pacing_info = cc::PacedPacketInfo {
                send_bitrate: probe.target_data_rate,
                ..cc::PacedPacketInfo::new(probe.id, probe.target_probe_count.into(), min_bytes)
            };
            (bps, *bytes, *packets) =
                (probe.target_data_rate.bps_float(), *bytes + size, *packets + 1);
            if *bytes >= min_bytes && *packets >= probe.target_probe_count {
                state.probes.pop_front();
            }
        }
        state.next_send =
            Some(now + Duration::from_secs_f64(size as f64 * 8.0 / bps.max(10_000.0)));
        state.in_flight += size;
        let (size, data_in_flight) =
            (DataSize::from_bytes(size), DataSize::from_bytes(state.in_flight));
        let sent = cc::SentPacket {
            send_time,
            size,
            pacing_info,
            sequence_number: state.next_number,
            data_in_flight,
            ..Default::default()
        };
        state.history.insert(state.next_number, sent);
        state.next_number += 1;
        if state.history.len() > MAX_HISTORY {
            state.history.pop_first();
        }
        self.call(|controller| controller.on_sent_packet(sent));
        packet
    }

    fn send_due(&self) -> Option<Instant> {
        let state = &self.state;
        let probing = !state.probes.is_empty() && !state.rtx.is_empty();
        let congested = state.window.is_some_and(|window| state.in_flight >= window);
        let due = state.next_send.or(state.epoch).filter(|_| probing || !state.queue.is_empty())?;
        Some(if congested { due + KEEPALIVE } else { due })
    }
}

impl Hook for Goog {
    fn on_bind(&mut self, info: &StreamInfo) {
        let extension = info
            .rtp_header_extensions
            .iter()
            .find(|extension| extension.uri.contains("transport-wide-cc"));
        self.state.extension =
            extension.map_or(self.state.extension, |extension| extension.id as u8);
        self.state.rtx.extend(
            info.ssrc_rtx
                .zip(info.payload_type_rtx)
                .map(|(ssrc, payload_type)| (ssrc, (payload_type, 0))),
        );
    }

    fn on_read(&mut self, read: &TaggedPacket) {
        let Packet::Rtcp(packets) = &read.message.packet else { return };
        for report in
            packets.iter().filter_map(|packet| packet.as_any().downcast_ref::<TransportLayerCc>())
        {
            let (feedback_time, state) = (self.timestamp(read.now), &mut self.state);
            let mut packet_feedbacks = Vec::new();
            for ack in convert_twcc(report).into_iter().take(report.packet_status_count.into()) {
                let number = state.next_number
                    - i64::from((state.next_number as u16).wrapping_sub(ack.sequence_number));
                if number >= state.answered {
                    state.in_flight -= state
                        .history
                        .range(state.answered..=number)
                        .map(|(_, sent)| sent.size.bytes())
                        .sum::<i64>();
                    state.answered = number + 1;
                }
                let receive_time = ack.arrival.map_or(Timestamp::plus_infinity(), |at| {
                    Timestamp::from_micros(at.as_micros() as i64)
                });
                packet_feedbacks.extend(state.history.remove(&number).map(|sent_packet| {
                    cc::PacketResult { sent_packet, receive_time, ..Default::default() }
                }));
            }
            // The controller panics on a report without an arrival.
            let Some(newest) = packet_feedbacks.iter().rfind(|it| it.is_received()) else {
                continue;
            };
            let rtt = feedback_time - newest.sent_packet.send_time;
            state.rtt = Duration::from_micros(rtt.us().max(0) as u64);
            let data_in_flight = DataSize::from_bytes(state.in_flight.max(0));
            let feedback = cc::TransportPacketsFeedback {
                feedback_time,
                data_in_flight,
                packet_feedbacks,
                ..Default::default()
            };
            self.call(|controller| controller.on_transport_packets_feedback(feedback));
        }
    }

    fn on_write(&mut self, write: TaggedPacket, writes: &mut VecDeque<TaggedPacket>) {
        let Packet::Rtp(packet) = write.message.packet else { return writes.push_back(write) };
        if self.state.epoch.is_none() {
            let at_time = self.timestamp(write.now);
            self.state.next_process = Some(write.now);
            self.call(|controller| {
                controller.on_network_availability(cc::NetworkAvailability {
                    at_time,
                    network_available: true,
                })
            });
        }
        let (state, size) = (&mut self.state, packet.payload.len());
        let repair = state.rtx.contains_key(&packet.header.ssrc);
        // As in libwebrtc, a packet is not repaired again within a round trip.
        if repair {
            let key = (packet.header.ssrc, packet.payload[..size.min(10)].to_vec());
            if state.repaired.contains_key(&key) {
                return;
            }
            state.repaired.insert(key, write.now);
        }
        state.repair_share = (
            state.repair_share.0 + if repair { size as f64 } else { 0.0 },
            state.repair_share.1 + size as f64,
        );
        state.queued_bytes += size;
        if repair {
            state.queue.push_front(packet)
        } else {
            state.queue.push_back(packet)
        }
        self.on_timeout(write.now, writes);
    }

    fn on_timeout(&mut self, now: Instant, writes: &mut VecDeque<TaggedPacket>) {
        if self.state.next_process.is_some_and(|due| due <= now) {
            let (at_time, state) = (self.timestamp(now), &mut self.state);
            state.next_process = Some(now + PROCESS_INTERVAL);
            state.repair_share = (state.repair_share.0 * 0.975, state.repair_share.1 * 0.975);
            state.repaired.retain(|_, asked| now - *asked < state.rtt);
            let pacer_queue = Some(DataSize::from_bytes(state.queued_bytes as i64));
            self.call(|controller| {
                controller.on_process_interval(cc::ProcessInterval { at_time, pacer_queue })
            });
        }
        while self.send_due().is_some_and(|due| due <= now) {
            let media = self
                .state
                .queue
                .pop_front()
                .inspect(|packet| self.state.queued_bytes -= packet.payload.len());
            let Some(packet) = media.or_else(|| self.padding(&self.state.probes.front()?.0)) else {
                break;
            };
            writes.push_back(tagged(now, Packet::Rtp(self.send(now, packet))));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.state.next_process.into_iter().chain(self.send_due()).min()
    }
}
