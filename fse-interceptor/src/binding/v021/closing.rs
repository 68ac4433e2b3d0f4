//! Notices that `webrtc` 0.21 is closing a connection, in time to send what waits.
//!
//! The stack calls an interceptor's `close` only after ICE has closed, and drops any packet from
//! then on. Before that it polls for packets one last time. It does so on the task that called
//! `close`, while every other poll comes from the connection's own task.

use tokio::task::{self, Id};

#[derive(Debug, Default)]
pub(super) enum Closing {
    /// No task of tokio has driven the connection.
    #[default]
    Unknown,
    DrivenBy(Id),
    /// Another task has polled. If the connection lives on, the program drives `rtc` from several
    /// tasks, and further polls mean nothing.
    Noticed,
}

impl Closing {
    /// Call for each poll for packets. Returns true at most once, if this poll is the last.
    #[inline]
    pub(super) fn on_poll(&mut self) -> bool {
        match (&self, task::try_id()) {
            (Self::Unknown, Some(task)) => *self = Self::DrivenBy(task),
            (Self::DrivenBy(driver), task) if task != Some(*driver) => {
                *self = Self::Noticed;
                return true;
            }
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_first_poll_from_another_task_counts() {
        let poll_twice = |mut closing: Closing| {
            tokio::spawn(async move { ([closing.on_poll(), closing.on_poll()], closing) })
        };
        let mut closing = Closing::default();
        assert!(!closing.on_poll());
        for expected in [[false, false], [true, false], [false, false]] {
            let noticed;
            (noticed, closing) = poll_twice(closing).await.unwrap();
            assert_eq!(noticed, expected);
        }
    }
}
