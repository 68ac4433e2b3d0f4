//! The Flow State Exchange (RFC 8699, section 5).

mod active;
mod entry;
mod group;
mod id;
mod passive;
mod share;
mod table;

use std::fmt::Debug;
use std::time::{Duration, Instant};

pub use active::{Active, Conservative};
pub use entry::{Demand, Entry};
pub use group::FlowGroup;
pub use id::FlowId;
pub use passive::Passive;
pub use table::Table;

/// An algorithm that turns the controllers' rates into shares.
pub trait Coupling: Debug + Send + Sync + 'static {
    /// The RFC's UPDATE, for all flows whose [`Entry::calculated`] is set. `rtt` is theirs.
    fn update(&mut self, now: Instant, rtt: Duration, table: &mut Table);

    /// A flow has joined or left, or its [`Demand`] has changed.
    fn rebalance(&mut self, table: &mut Table) {
        table.share_out();
    }

    /// A flow is leaving. [`rebalance`](Self::rebalance) follows.
    fn on_leave(&mut self, entry: &Entry) {
        let _ = entry;
    }
}

impl Coupling for Box<dyn Coupling> {
    fn update(&mut self, now: Instant, rtt: Duration, table: &mut Table) {
        (**self).update(now, rtt, table);
    }

    fn rebalance(&mut self, table: &mut Table) {
        (**self).rebalance(table);
    }

    fn on_leave(&mut self, entry: &Entry) {
        (**self).on_leave(entry);
    }
}
