use std::time::Duration;

use fse_core::unstable::{LinkModel, Owner};
use fse_core::{Bitrate, DataSize, Weight};
use serde::Serialize;

use super::serial;
use crate::{Feedback, Limit};

/// What a connection's congestion control is doing.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, strum::IntoStaticStr, strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// It is still looking for the path's rate.
    #[default]
    Starting,
    /// It is sending at the path's rate, with little queue.
    Steady,
    /// A queue or loss is holding it back.
    Congested,
    /// The flows send less than the path would carry.
    ApplicationLimited,
    /// Transport feedback has stopped, or never came.
    NoFeedback,
    /// A circuit breaker of RFC 8083 has stopped all media.
    Stopped,
    /// The connection has closed.
    Closed,
}

/// What a flow is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FlowState {
    /// It uses its share.
    Active,
    /// It sends well under its target, and the others have the rest until it wants it back.
    ApplicationLimited,
    /// It has sent nothing lately.
    Idle,
    /// The application has paused it.
    Paused,
    /// The link cannot carry its minimum, or a circuit breaker has tripped.
    Suspended,
}

/// A snapshot of one connection, as of its last feedback report or timer.
///
/// When it is serialised, a quantity is a plain number whose key names its unit: `estimate_bps`,
/// `rtt_s`, `padding_bytes`. Later releases may add keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// What the congestion control is doing.
    pub state: State,
    /// Why it is not sending faster.
    pub limited_by: Limit,
    /// S_CR: what the path is thought to carry, on the wire.
    #[serde(rename = "estimate_bps", serialize_with = "serial::bps")]
    pub estimate: Bitrate,
    /// The round-trip time, once it has been measured.
    #[serde(rename = "rtt_s", serialize_with = "serial::seconds")]
    pub rtt: Option<Duration>,
    /// The standing queue on the way to the receiver.
    #[serde(rename = "queuing_delay_s", serialize_with = "serial::seconds")]
    pub queuing_delay: Duration,
    /// The fraction of packets lost lately, usually over the last second.
    pub loss: f64,
    /// The kind of feedback in use, once some has come.
    pub feedback: Option<Feedback>,
    /// Feedback reports that were used.
    pub reports: u64,
    /// Reports that were dropped for being inconsistent, or for naming packets never sent.
    pub malformed_reports: u64,
    /// Padding sent in probes, on the wire.
    #[serde(rename = "padding_bytes", serialize_with = "serial::bytes")]
    pub padding: DataSize,
    /// Whether RTP is being marked as ECN-capable, on a path that has shown that it carries marks.
    pub ecn: bool,
    /// Whether that mark is L4S's, and the path has shown no classic ECN queue.
    pub l4s: bool,
    /// The connections that it is coupled with, if any.
    pub group: Option<GroupStats>,
    /// The negotiated tracks, in the order in which they started. With
    /// [`Dscp::CoupledByMeasurement`](crate::Dscp), that holds among those of one code point.
    pub flows: Vec<FlowStats>,
    /// The external flows, in the order they were added. They have no SSRC, queue or packets.
    pub external_flows: Vec<FlowStats>,
    /// For `fse-lab` alone.
    #[doc(hidden)]
    #[serde(skip)]
    pub beliefs: Beliefs,
}

/// What the model of the link believes, for the lab to hold against the truth.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Beliefs {
    /// The rate's upper bound.
    pub upper: Option<Bitrate>,
    /// What a policer or a shaper lets through above that.
    pub bucket: Option<DataSize>,
    /// Who fills the queue, if it is long.
    pub owner: Option<Owner>,
    /// Other senders have lately had a part of the link.
    pub shared: bool,
    /// The fraction of packets that are lost at any rate.
    pub random_loss: f64,
    /// How long after a packet has left its report is overdue.
    pub report_timeout: Duration,
    /// How often the capacity has lately fallen.
    pub fades: f64,
}

impl From<&LinkModel> for Beliefs {
    fn from(link: &LinkModel) -> Self {
        Self {
            upper: link.bounds.upper.map(|upper| upper.rate),
            bucket: link.bounds.bucket,
            owner: link.queue.owner(),
            shared: link.is_shared(),
            random_loss: link.loss.background(),
            report_timeout: link.path.report_timeout(),
            fades: link.fades.count,
        }
    }
}

impl Stats {
    /// The flow with this primary SSRC.
    pub fn flow(&self, ssrc: u32) -> Option<&FlowStats> {
        self.flows.iter().find(|flow| flow.ssrc == ssrc)
    }

    /// The external flow with this [id](crate::ExternalFlow::id).
    pub fn external_flow(&self, id: u64) -> Option<&FlowStats> {
        self.external_flows.iter().find(|flow| flow.id == id)
    }
}

/// The connections of a [`Group`](crate::Group) that are coupled at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct GroupStats {
    /// Connections of one `Group` that have the same id are coupled with each other.
    pub id: u64,
    /// How many of them are sending, this one included.
    pub connections: usize,
    /// S_CR: what their bottleneck is thought to carry, on the wire.
    #[serde(rename = "estimate_bps", serialize_with = "serial::bps")]
    pub estimate: Bitrate,
    /// This connection is below its share, because its own path has not shown that it carries more.
    pub own_bottleneck: bool,
}

/// A snapshot of one flow.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FlowStats {
    /// No other flow of the connection ever has the same.
    pub id: u64,
    /// The track's primary SSRC, or zero for an external flow.
    pub ssrc: u32,
    /// What it is doing.
    pub state: FlowState,
    /// Its priority.
    #[serde(serialize_with = "serial::weight")]
    pub weight: Weight,
    /// CC_R: what its controller last calculated, on the wire.
    #[serde(rename = "calculated_bps", serialize_with = "serial::bps")]
    pub calculated: Bitrate,
    /// FSE_R: its share of the estimate, on the wire.
    #[serde(rename = "share_bps", serialize_with = "serial::bps")]
    pub share: Bitrate,
    /// What its encoder should produce, as payload.
    #[serde(rename = "target_bps", serialize_with = "serial::bps")]
    pub target: Bitrate,
    /// What it has sent in about the last half second, on the wire, with its repairs and FEC.
    #[serde(rename = "sent_bps", serialize_with = "serial::bps")]
    pub sent_rate: Bitrate,
    /// The simulcast layer that it should forward.
    pub layer: Option<usize>,
    /// What waits in its queue, on the wire.
    #[serde(rename = "queued_bytes", serialize_with = "serial::bytes")]
    pub queued: DataSize,
    /// How long the oldest packet there has waited for the pacer.
    #[serde(rename = "pacer_delay_s", serialize_with = "serial::seconds")]
    pub pacer_delay: Duration,
    /// Packets sent, repairs and FEC included.
    pub sent_packets: u64,
    /// Retransmissions sent.
    pub sent_repairs: u64,
    /// All its retransmissions, on the wire.
    #[serde(rename = "repair_bytes", serialize_with = "serial::bytes")]
    pub repair: DataSize,
    /// All that it has sent ahead of any loss, on the wire: FEC, or repeats in its place.
    #[serde(rename = "protection_bytes", serialize_with = "serial::bytes")]
    pub protection: DataSize,
    /// Packets dropped from the queue, or while paused.
    pub dropped_packets: u64,
    /// The frames that those were of. A frame that its encoder skipped is not one.
    pub dropped_frames: u64,
    /// Retransmissions withheld as needless, too soon or too late.
    pub dropped_repairs: u64,
}
