use std::time::Duration;

/// A value that changes in steps over time.
#[derive(Clone, Debug, PartialEq)]
#[doc(hidden)]
pub struct Schedule<T>(Vec<(Duration, T)>);

impl<T: Copy> Schedule<T> {
    #[doc(hidden)]
    pub fn constant(value: T) -> Self {
        Self(vec![(Duration::ZERO, value)])
    }

    /// From `time` on, in place of whatever was planned from then.
    #[doc(hidden)]
    pub fn set_from(&mut self, time: Duration, value: T) {
        self.0.truncate(self.0.partition_point(|&(from, _)| from < time));
        self.0.push((time, value));
    }

    #[doc(hidden)]
    pub fn at(&self, time: Duration) -> T {
        self.0[self.0.partition_point(|&(from, _)| from <= time) - 1].1
    }

    /// The first is at time zero.
    #[doc(hidden)]
    pub fn steps(&self) -> &[(Duration, T)] {
        &self.0
    }

    /// The steps after `time`.
    #[doc(hidden)]
    pub fn after(&self, time: Duration) -> &[(Duration, T)] {
        &self.0[self.0.partition_point(|&(from, _)| from <= time)..]
    }
}
