//! The algorithm of draft-welzl-rmcat-coupled-cc-00, section 5.3.1.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, Coupling, Entry, FlowId, Table};

#[derive(Clone, Copy, Debug)]
struct Row {
    p: f64,
    cr: Bitrate,
    dr: Bitrate,
    s_cr: Bitrate,
    /// The draft negates P.
    stopped: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Draft00 {
    rows: BTreeMap<FlowId, Row>,
}

impl Draft00 {
    fn s_cr(&self) -> Bitrate {
        self.rows.values().map(|row| row.cr).sum()
    }

    /// Step (3). S_DR is left out, since no step reads it.
    fn update_flow(&mut self, id: FlowId, new_cr: Bitrate, new_dr: Bitrate) -> Option<Bitrate> {
        // (a) to (d)
        let s_p: f64 = self.rows.values().map(|row| row.p).sum();
        let (new_s_cr, mut own) = (self.s_cr(), self.rows.remove(&id)?);
        if new_cr < own.cr || new_s_cr <= own.s_cr {
            own.cr = new_cr;
        }
        (own.s_cr, own.dr) = (self.s_cr() + own.cr, new_dr.min(own.cr));
        // (e)
        let mut tlo = Bitrate::ZERO;
        for other in self.rows.values_mut().filter(|other| other.dr < other.cr) {
            tlo += own.s_cr * (other.p / s_p) - other.dr;
            other.dr = other.cr;
        }
        self.rows.retain(|_, row| !row.stopped);
        // (f) and (g)
        let rate = new_dr.min(own.s_cr * (own.p / s_p) + tlo);
        self.rows.insert(id, Row { dr: own.dr.max(rate), ..own });
        Some(rate)
    }
}

impl Coupling for Draft00 {
    fn update(&mut self, _: Instant, _: Duration, table: &mut Table) {
        let mut s_cr = table.aggregate();
        table.set_shares(|entry| {
            let rate = entry
                .calculated()
                .and_then(|new_cr| self.update_flow(entry.id(), new_cr, entry.demand().desired()));
            let Some(rate) = rate else { return entry.share() };
            s_cr = self.rows[&entry.id()].s_cr;
            rate
        });
        table.set_aggregate(s_cr);
    }

    fn rebalance(&mut self, table: &mut Table) {
        for entry in table.entries() {
            let (p, cr, s_cr) =
                (entry.demand().weight().get(), entry.share(), self.s_cr() + entry.share());
            self.rows.entry(entry.id()).or_insert(Row { p, cr, dr: cr, s_cr, stopped: false }).p =
                p;
        }
    }

    fn on_leave(&mut self, entry: &Entry) {
        self.rows.entry(entry.id()).and_modify(|row| (row.dr, row.stopped) = (Bitrate::ZERO, true));
    }
}

#[cfg(test)]
mod tests {
    use fse_core::{Demand, FlowGroup, Weight};

    use super::*;

    #[test]
    fn the_example_of_section_5_3_2() {
        let mut group = FlowGroup::with_coupling(Draft00::default());
        // The flow's new rate and S_CR, in Mbit/s.
        let step = |group: &mut FlowGroup<Draft00>, id, new_cr| {
            group.update(Instant::now(), Duration::ZERO, [(id, Bitrate::mbps(new_cr))]).unwrap();
            [group.share(id).unwrap(), group.aggregate()]
                .map(|rate| (rate.as_bps_f64() / 1e4).round() / 100.0)
        };
        let top = Demand::new(Weight::new(1.0).unwrap());
        let one = group.register(top, Bitrate::mbps(1));
        for rate in 2..=10 {
            assert_eq!(step(&mut group, one, rate), [rate as f64; 2]);
        }
        let two = group.register(Demand::new(Weight::new(0.5).unwrap()), Bitrate::mbps(1));
        assert_eq!(step(&mut group, one, 8), [6.0, 9.0]);
        assert_eq!(step(&mut group, two, 2), [3.33, 10.0]);
        group
            .set_demands([(one, top.with_limits(Bitrate::ZERO, Bitrate::mbps(2)).unwrap())])
            .unwrap();
        assert_eq!(step(&mut group, one, 9), [2.0, 10.0]);
        assert_eq!(step(&mut group, two, 3), [9.0, 11.0]);
        group.deregister(one).unwrap();
        assert_eq!(step(&mut group, two, 1), [9.0, 9.0]);
    }
}
