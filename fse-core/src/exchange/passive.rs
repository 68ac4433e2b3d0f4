use std::time::{Duration, Instant};

use super::{Coupling, Entry, Table};
use crate::Bitrate;

/// The Passive FSE (RFC 8699, appendix C). **Experimental**: the RFC calls it unsafe to deploy
/// outside a testbed.
///
/// An update changes only the rate of the flow that makes it. So the rates may for a while sum
/// to more than the group's, and they depend on the order of updates. If all flows update in one
/// round and a limit holds one of them, the rest is shared by weight, in place of steps (c) to (e).
/// Floors are always granted, and no flow is suspended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Passive {
    tlo: Bitrate,
    /// FSE_R of stopped flows, which still counts in step (a) of the next update.
    stopped: Bitrate,
}

impl Passive {
    /// The algorithm.
    pub fn new() -> Self {
        Self::default()
    }

    /// Step (3) for one flow, given new_S_CR and S_P. Returns DR(f), which no later step reads.
    fn update_flow(
        &mut self,
        s_cr: &mut Bitrate,
        new_s_cr: Bitrate,
        s_p: f64,
        f: &mut Entry,
    ) -> Bitrate {
        let cc_r = f.cc_r.unwrap_or(f.fse_r);
        let new_dr = f.demand.desired();
        add_change(s_cr, new_s_cr, f);
        let dr = new_dr.min(cc_r);
        // (c), bounded: as written, TLO can turn negative or grow without end.
        let share = *s_cr * (f.demand.weight().bounded() / s_p);
        if dr < cc_r {
            self.tlo = (self.tlo + share - dr).min(*s_cr);
        }
        // (d)
        let rate = new_dr.min(share + self.tlo);
        if rate != new_dr {
            self.tlo = Bitrate::ZERO;
        }
        // (e)
        f.fse_r = rate.max(f.demand.min());
        dr.max(rate)
    }
}

/// Step (b).
fn add_change(s_cr: &mut Bitrate, new_s_cr: Bitrate, f: &Entry) {
    let cc_r = f.cc_r.unwrap_or(f.fse_r);
    if cc_r > f.fse_r {
        *s_cr += cc_r - f.fse_r;
    } else if cc_r < f.fse_r {
        *s_cr = new_s_cr - (f.fse_r - cc_r);
    }
}

impl Coupling for Passive {
    fn update(&mut self, _: Instant, _: Duration, table: &mut Table) {
        let s_p: f64 = table.entries.iter().map(|entry| entry.demand.weight().bounded()).sum();
        let is_held = |Entry { demand, .. }: &Entry| {
            let share = table.s_cr * (demand.weight().bounded() / s_p);
            !(demand.min()..=demand.desired()).contains(&share)
        };
        let took_part = |entry: &Entry| entry.cc_r.is_some() || entry.fse_r == Bitrate::ZERO;
        let whole = table.entries.iter().all(took_part) && table.entries.iter().any(is_held);
        let mut running: Bitrate = table.entries.iter().map(Entry::share).sum();
        for entry in table.entries.iter_mut().filter(|entry| entry.cc_r.is_some()) {
            // What a stopped flow had may since have been handed to the others.
            let new_s_cr = running + std::mem::take(&mut self.stopped).min(table.s_cr - running);
            running -= entry.fse_r;
            if whole {
                add_change(&mut table.s_cr, new_s_cr, entry);
                entry.fse_r = entry.cc_r.unwrap_or_default();
            } else {
                self.update_flow(&mut table.s_cr, new_s_cr, s_p, entry);
            }
            running += entry.fse_r;
        }
        let desired: Bitrate = table.entries.iter().map(|entry| entry.demand.desired()).sum();
        table.s_cr = table.s_cr.min(desired);
        if whole {
            let running = table.entries.iter().filter(|entry| entry.cc_r.is_some());
            table.s_cr = table.s_cr.max(running.map(|entry| entry.demand.min()).sum());
            self.tlo = Bitrate::ZERO;
            table.share_out();
        }
    }

    fn rebalance(&mut self, table: &mut Table) {
        if table.entries.is_empty() {
            *self = Self::new();
        }
    }

    fn on_leave(&mut self, entry: &Entry) {
        self.stopped += entry.fse_r;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Demand, FlowGroup, FlowId, Weight};

    fn mbps(rate: f64) -> Bitrate {
        Bitrate::saturating_from_bps(rate * 1e6)
    }

    /// In Mbit/s to two places, as the RFC prints it.
    fn printed(rate: Bitrate) -> f64 {
        (rate.as_bps_f64() / 1e4).round() / 100.0
    }

    /// Updates one flow, and returns its FSE_R and DR with the group's S_CR and TLO.
    fn step(group: &mut FlowGroup<Passive>, id: FlowId, cc_r: Bitrate) -> [f64; 4] {
        let (mut passive, mut table) = (group.coupling, group.table.clone());
        let new_s_cr = table.entries.iter().map(Entry::share).sum::<Bitrate>() + passive.stopped;
        let s_p = table.entries.iter().map(|entry| entry.demand.weight().get()).sum();
        let index = table.position(id).unwrap();
        table.entries[index].cc_r = Some(cc_r);
        let dr = passive.update_flow(&mut table.s_cr, new_s_cr, s_p, &mut table.entries[index]);

        group.update(Instant::now(), Duration::ZERO, [(id, cc_r)]).unwrap();
        [group.share(id).unwrap(), dr, group.aggregate(), group.coupling.tlo].map(printed)
    }

    #[test]
    fn every_step_of_the_example_in_appendix_c_1() {
        let mut group = FlowGroup::with_coupling(Passive::new());
        let top = Demand::new(Weight::new(1.0).unwrap());
        let one = group.register(top, mbps(1.0));
        assert_eq!((group.share(one), group.aggregate()), (Some(mbps(1.0)), mbps(1.0)));
        for rate in (2..=10).map(f64::from) {
            assert_eq!(step(&mut group, one, mbps(rate)), [rate, rate, rate, 0.0]);
        }

        let two = group.register(Demand::new(Weight::new(0.5).unwrap()), mbps(1.0));
        assert_eq!((group.share(one), group.share(two)), (Some(mbps(10.0)), Some(mbps(1.0))));
        assert_eq!(group.aggregate(), mbps(11.0));

        assert_eq!(step(&mut group, one, mbps(8.0)), [6.0, 8.0, 9.0, 0.0]);
        assert_eq!(group.share(two), Some(mbps(1.0)));

        assert_eq!(step(&mut group, two, mbps(2.0)), [3.33, 3.33, 10.0, 0.0]);
        assert_eq!(group.share(one), Some(mbps(6.0)));

        group.set_demands([(one, top.with_limits(Bitrate::ZERO, mbps(2.0)).unwrap())]).unwrap();
        assert_eq!(step(&mut group, one, mbps(7.0)), [2.0, 2.0, 11.0, 5.33]);

        assert_eq!(step(&mut group, two, mbps(13.0 / 3.0)), [9.33, 9.33, 12.0, 0.0]);
        assert_eq!(group.share(one), Some(mbps(2.0)));

        group.deregister(one).unwrap();
        assert_eq!(step(&mut group, two, mbps(22.0 / 3.0)), [9.33, 9.33, 9.33, 0.0]);
        assert_eq!(group.share(one), None);
    }
}
