use serde::Serialize;

/// Why a connection is not sending faster. It is displayed as its name in snake case, such as
/// `loss_ceiling`.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    strum::Display,
    strum::IntoStaticStr,
    strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Limit {
    /// The flows' controllers set the rate, and nothing overrules them.
    #[default]
    Controllers,
    /// The flows have all that they want: they are at their maximums, send less than their targets,
    /// or are idle.
    Application,
    /// No feedback has come yet, so the rate is the start rate.
    StartRate,
    /// The rate has reached [`Builder::max_rate`](crate::Builder::max_rate).
    MaxRate,
    /// The rate would be lower, but for the flows' minimums.
    Minimums,
    /// A probe is looking for a higher rate, and the rate holds until its result is in.
    Probe,
    /// A long queue is being emptied by sending less than the link delivers.
    Drain,
    /// Another flow, such as TCP, keeps the queue full, so the rate follows loss.
    CompetingFlow,
    /// Loss has risen, and a lower rate is being tried to see whether it stops.
    LossTrial,
    /// A shallow buffer or a policer drops packets above this rate.
    LossCeiling,
    /// The rate is near the one that last filled the link, so it grows only slowly.
    NearCapacity,
    /// The controllers want far more than has been delivered lately.
    UnprovenRate,
    /// The rate is lowered for a moment, to measure the path's delay without a queue.
    BaseDelay,
    /// So much is unacknowledged that the pacer holds packets back.
    Window,
    /// Transport feedback has stopped.
    Silence,
    /// The peer sends no transport feedback, so receiver reports and REMB set the rate.
    ReceiverReports,
    /// A circuit breaker of RFC 8083 has stopped media, or would if the rate were higher.
    CircuitBreaker,
    /// The link's capacity has kept falling, or a deadline is short, so a part of the estimate is left unused.
    Margin,
    /// An L4S queue is marking packets, and the rate follows its marks.
    Marks,
    /// Only external flows are sending, here and in the connection's group. Nothing measures the
    /// path, so they are left to their own congestion control.
    Unmeasured,
}
