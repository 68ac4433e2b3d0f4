use super::{Entry, FlowId, share};
use crate::{Bitrate, Error};

/// The state of one flow group, as a [`Coupling`](crate::Coupling) works on it.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub(super) s_cr: Bitrate,
    /// Sorted by id.
    pub(super) entries: Vec<Entry>,
    scratch: share::Scratch,
}

impl Table {
    /// S_CR, the rate of the whole group.
    pub fn aggregate(&self) -> Bitrate {
        self.s_cr
    }

    /// Sets S_CR. The flows' rates stay as they are.
    pub fn set_aggregate(&mut self, rate: Bitrate) {
        self.s_cr = rate;
    }

    /// The flows, in the order they joined.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Sets each flow's FSE_R(f), in the order they joined.
    pub fn set_shares(&mut self, mut share: impl FnMut(&Entry) -> Bitrate) {
        self.entries.iter_mut().for_each(|entry| entry.fse_r = share(entry));
    }

    /// Divides S_CR in the ratio of the weights, within each flow's minimum and desired rate.
    ///
    /// These are the shares that the loop in section 5.3.1 (c) aims at. If the minimums do not
    /// fit, flows get zero from the lowest weight up, protected flows last.
    pub fn share_out(&mut self) {
        share::share_out(self.s_cr, &mut self.entries, &mut self.scratch);
    }

    pub(super) fn position(&self, id: FlowId) -> Result<usize, Error> {
        self.entries.binary_search_by_key(&id, Entry::id).map_err(|_| Error::UnknownFlow(id))
    }
}
