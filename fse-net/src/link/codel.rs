//! CoDel's control law (RFC 8289, section 5).

use std::time::Duration;

use fse_core::DataSize;

const TARGET: Duration = Duration::from_millis(5);
const INTERVAL: Duration = Duration::from_millis(100);
const MAX_PACKET: DataSize = DataSize::bytes(1500);

#[derive(Debug, Default)]
pub(super) struct CoDel {
    first_above: Option<Duration>,
    dropping: bool,
    drop_next: Duration,
    count: u32,
    last_count: u32,
}

impl CoDel {
    /// Whether to drop or mark a packet that has waited `sojourn` and leaves `backlog` behind.
    pub(super) fn signals(&mut self, now: Duration, sojourn: Duration, backlog: DataSize) -> bool {
        let above = sojourn >= TARGET && backlog > MAX_PACKET;
        self.first_above = above.then(|| self.first_above.unwrap_or(now.saturating_add(INTERVAL)));
        if self.first_above.is_none_or(|due| now < due) {
            self.dropping = false;
            return false;
        }
        if self.dropping {
            if now < self.drop_next {
                return false;
            }
            self.count += 1;
        } else {
            // Soon after the last episode, go on from the rate that ended it.
            let delta = self.count - self.last_count;
            self.count = if delta > 1 && now.saturating_sub(self.drop_next) < INTERVAL * 16 {
                delta
            } else {
                1
            };
            (self.dropping, self.last_count, self.drop_next) = (true, self.count, now);
        }
        let gap = INTERVAL.div_f64(f64::from(self.count).sqrt());
        self.drop_next = self.drop_next.saturating_add(gap);
        true
    }
}
