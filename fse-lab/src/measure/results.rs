use std::collections::BTreeMap;
use std::time::Duration;

use fse_interceptor::unstable::Beliefs;
use serde::{Deserialize, Serialize};

/// The figures of one run. As JSON, this is what `fse-lab run --json` prints.
///
/// Rates are IP bytes at the link. The top-level figures are for the first link's forward
/// direction, and cover the whole run unless they say otherwise. A figure that results stored by an
/// earlier release lack is `None` for them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Results {
    /// The version of this format: 1.
    pub format: u32,
    /// The bytes of the tracks' own SSRCs, over capacity.
    pub media_use: f64,
    /// The same for every other SSRC: repairs and padding.
    pub other_use: f64,
    /// As `media_use`, but only frames of which no packet was dropped or had a `delay_ms` over 150.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timely_use: Option<f64>,
    /// The mean of the video tracks' [`stalled_s`](TrackResults::stalled_s).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stalled_s: Option<f64>,
    /// The wait in the bottleneck's queue, per RTP packet.
    pub queue_ms: Percentiles,
    /// From capture to leaving the last bottleneck, above each track's least: pacer plus queue.
    pub delay_ms: Percentiles,
    /// RTP packets dropped by the queue, a policer or an outage. Random loss does not count.
    pub dropped_pct: f64,
    /// The end of the first second in which media filled 80% of the capacity.
    pub seconds_to_80pct: Option<u64>,
    /// Each track's rate from `measure_from` on, in the file's order.
    pub track_kbps: Vec<u64>,
    /// The media in each second.
    pub media_kbps_by_second: Vec<u64>,
    /// Jain's index over rate per weight, as in [`LinkResults::jain`].
    pub jain: Option<f64>,
    /// In the file's order.
    pub tracks: Vec<TrackResults>,
    /// Each direction of each link that media crossed.
    pub links: Vec<LinkResults>,
    /// In the file's order.
    pub cross: Vec<CrossResults>,
    /// For each [reason](fse_interceptor::Limit) that our senders gave for their rate, the percentage
    /// of the run. With several connections it is their mean, and with none of ours it is empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limited_by_pct: Option<BTreeMap<String, f64>>,
    /// Only if connections are grouped by measurement.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grouping: Option<GroupingResults>,
    /// A sentence for each part of the scenario that had no effect, such as a group of one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    #[serde(skip)]
    pub(crate) series: Series,
}

/// Percentiles of a time, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The 99th percentile.
    pub p99: f64,
}

/// The figures of one track.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrackResults {
    /// Its name in the scenario.
    pub name: String,
    /// Its weight at the end of the run.
    pub weight: f64,
    /// Its rate from `measure_from` on.
    pub kbps: u64,
    /// Only if it is off for some of that time: its rate over the time that it is on. If it is on
    /// for under a quarter of that time, this covers the whole run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kbps_while_on: Option<u64>,
    /// [`kbps`](Self::kbps) over the capacity of the last link on its way.
    pub link_use: f64,
    /// From capture to leaving the last bottleneck, above the least.
    pub delay_ms: Percentiles,
    /// Its packets that were dropped or lost on the way, before any repair.
    pub loss_pct: f64,
    /// The median time that its rate took to settle after a change of tracks or capacity.
    pub converge_s: Option<f64>,
    /// The mean change of its rate from one second to the next, from `measure_from` on.
    pub rate_variation_pct: f64,
    /// Its frames of which every packet arrived, repairs included.
    pub frames_whole_pct: f64,
    /// The time for which its viewer could decode no newer frame, counting gaps of 150 ms more
    /// than a frame's interval. The source's own pauses do not count.
    pub frozen_s: f64,
    /// Its frames that played: they were whole, and so was all that they refer to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frames_played_pct: Option<f64>,
    /// The key frames that its viewer played.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_frames: Option<u64>,
    /// The key frames that its source made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_frames_sent: Option<u64>,
    /// Its part of [`Results::timely_use`], at the last link on its way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timely_use: Option<f64>,
    /// The sum of the gaps of over 200 ms between the capture times of its timely frames. A slow
    /// source's own pause between frames counts neither as a gap nor as lateness.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stalled_s: Option<f64>,
    /// As `delay_ms`, for the frames captured from `measure_from` on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub measured_delay_ms: Option<Percentiles>,
}

/// The figures of one direction of one link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkResults {
    /// Its name in the scenario, with ` (reverse)` for that direction.
    pub name: String,
    /// As in [`Results`].
    pub media_use: f64,
    /// As in [`Results`].
    pub other_use: f64,
    /// As in [`Results`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timely_use: Option<f64>,
    /// Cross traffic, over capacity.
    pub cross_use: f64,
    /// As in [`Results`].
    pub queue_ms: Percentiles,
    /// As in [`Results`].
    pub dropped_pct: f64,
    /// RTP packets lost at random.
    pub lost_pct: f64,
    /// RTP packets given an ECN mark.
    pub marked_pct: f64,
    /// Jain's index over rate per weight from `measure_from` on, for the video tracks that want
    /// more than they get. `None` if there are fewer than two.
    pub jain: Option<f64>,
    /// The largest error of one such track's rate against its weight's share of their sum.
    pub share_error_pct: Option<f64>,
    /// The longest wait in the queue during each second.
    pub queue_max_ms_by_second: Vec<f64>,
}

/// The figures of one entry of cross traffic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CrossResults {
    /// Its kind in the scenario.
    pub kind: String,
    /// The rate of all its flows from `measure_from` on.
    pub kbps: u64,
    /// As [`TrackResults::kbps_while_on`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kbps_while_on: Option<u64>,
}

/// How the groups found by measurement compare with the links that connections really share.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupingResults {
    /// Of all pairs' time from `measure_from` on: coupled if they share a link, and else not.
    pub pairs_right_pct: f64,
    /// Of the time of the pairs that share no link: coupled all the same.
    pub wrongly_coupled_pct: f64,
    /// From a connection's move until it was last coupled with one that it shares no link with.
    pub uncoupled_after_s: Option<f64>,
}

/// The run over time, for plots and CSV. A list has one value per step, unless its name says
/// otherwise.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Series {
    pub(crate) step: Duration,
    pub(crate) links: Vec<LinkSeries>,
    pub(crate) tracks: Vec<TrackSeries>,
    pub(crate) cross_kbps: Vec<Vec<f64>>,
    pub(crate) limited_by_pct: BTreeMap<String, Vec<f64>>,
    /// The queuing delay that our first sender sees as each step begins, and its other beliefs.
    pub(crate) believed: Vec<(Duration, Beliefs)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LinkSeries {
    /// Positions in the results' lists of what crosses it.
    pub(crate) tracks: Vec<usize>,
    pub(crate) cross: Vec<usize>,
    /// Empty if the link has no limit.
    pub(crate) capacity_kbps: Vec<f64>,
    pub(crate) media_kbps_by_second: Vec<f64>,
    pub(crate) queue_max_ms: Vec<f64>,
    pub(crate) loss_pct: Vec<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TrackSeries {
    pub(crate) kbps: Vec<f64>,
    pub(crate) target_kbps: Vec<f64>,
    /// Frames that played, per second of their capture time.
    pub(crate) played_fps: Vec<f64>,
}
