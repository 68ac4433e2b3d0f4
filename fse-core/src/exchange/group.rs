use std::time::{Duration, Instant};

use super::{Active, Coupling, Demand, Entry, FlowId, Table};
use crate::{Bitrate, Error};

/// The Flow State Exchange for the flows that share one bottleneck.
#[derive(Clone, Debug, Default)]
pub struct FlowGroup<C = Active> {
    pub(super) coupling: C,
    pub(super) table: Table,
    next_id: u64,
}

impl FlowGroup {
    /// An empty group under the [`Active`] algorithm.
    pub fn new() -> Self {
        Self::default()
    }
}

impl<C: Coupling> FlowGroup<C> {
    /// An empty group under another algorithm.
    pub fn with_coupling(coupling: C) -> Self {
        Self { coupling, table: Table::default(), next_id: 0 }
    }

    /// Adds a flow, and adds `start` to the group's rate.
    ///
    /// If the group has already found the path's rate, pass zero: the newcomer then takes its
    /// share from the others, and a crowd of newcomers cannot flood the link.
    pub fn register(&mut self, demand: Demand, start: Bitrate) -> FlowId {
        let id = FlowId(self.next_id);
        self.next_id += 1;
        self.table.entries.push(Entry { id, demand, fse_r: start, cc_r: None });
        self.table.s_cr += start;
        self.coupling.rebalance(&mut self.table);
        id
    }

    /// Removes a flow. Its share goes to the others; the last flow takes the group's rate along.
    pub fn deregister(&mut self, id: FlowId) -> Result<(), Error> {
        let entry = self.table.entries.remove(self.table.position(id)?);
        self.coupling.on_leave(&entry);
        if self.table.entries.is_empty() {
            self.table.s_cr = Bitrate::ZERO;
        }
        self.coupling.rebalance(&mut self.table);
        Ok(())
    }

    /// The RFC's UPDATE: takes the new CC_R of one or more flows, and divides the result once.
    ///
    /// Flows that heard the same report belong in the same call.
    pub fn update(
        &mut self,
        now: Instant,
        rtt: Duration,
        rates: impl IntoIterator<Item = (FlowId, Bitrate)>,
    ) -> Result<(), Error> {
        let result = rates.into_iter().try_for_each(|(id, cc_r)| {
            let index = self.table.position(id)?;
            self.table.entries[index].cc_r = Some(cc_r);
            Ok(())
        });
        if result.is_ok() {
            self.coupling.update(now, rtt, &mut self.table);
        }
        self.table.entries.iter_mut().for_each(|entry| entry.cc_r = None);
        result
    }

    /// Changes what one or more flows ask for, and divides the group's rate once.
    pub fn set_demands<I>(&mut self, demands: I) -> Result<(), Error>
    where
        I: IntoIterator<Item = (FlowId, Demand), IntoIter: Clone>,
    {
        let demands = demands.into_iter();
        demands.clone().try_for_each(|(id, _)| self.table.position(id).map(drop))?;
        let mut changed = false;
        for (id, demand) in demands {
            let index = self.table.position(id)?;
            changed |= std::mem::replace(&mut self.table.entries[index].demand, demand) != demand;
        }
        if changed {
            self.coupling.rebalance(&mut self.table);
        }
        Ok(())
    }

    /// Sets the group's rate from other knowledge, such as a probe, and divides it by
    /// [`Table::share_out`].
    pub fn set_aggregate(&mut self, rate: Bitrate) {
        self.table.s_cr = rate;
        self.table.share_out();
    }

    /// S_CR, the rate of the whole group.
    pub fn aggregate(&self) -> Bitrate {
        self.table.s_cr
    }

    /// FSE_R(f), the flow's share. It is zero while the flow is suspended.
    pub fn share(&self, id: FlowId) -> Option<Bitrate> {
        Some(self.table.entries[self.table.position(id).ok()?].fse_r)
    }

    /// The flows, in the order they joined.
    pub fn entries(&self) -> &[Entry] {
        self.table.entries()
    }
}
