use fse_interceptor::{Step, Suspension};

/// What a [`Subscriber`](crate::Subscriber)'s viewer gets at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// This step is being forwarded.
    Playing(Step),
    /// It waits for a key frame.
    Starting,
    /// Nothing is forwarded, since it has no source or its flow is paused.
    Paused,
    /// The publisher has sent nothing for 3 s.
    Silent,
    /// The flow's maximum is under the lowest layer's rate.
    OverMaximum,
    /// The flow is suspended, and will resume by itself.
    Suspended(Suspension),
    /// The track or its connection has ended.
    Ended,
}
