//! A seeded family of everyday calls: a kind of access, a fault, a neighbour, a way back, a peer
//! and a stream, each drawn by how common it is.

use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::family::log_uniform;
use crate::Random;

pub(crate) const TUNING: Range<u64> = 0..200;
/// For reporting only.
pub(crate) const REPORTED: Range<u64> = 200..400;

/// A member, as far as it has been drawn.
struct Call {
    random: Random,
    traits: Vec<&'static str>,
    /// The link's rate in kbit/s, and how many lasting flows share it.
    kbps: f64,
    flows: f64,
}

impl Call {
    fn pick(&mut self, choices: &[(&'static str, u32)]) -> &'static str {
        let chosen = choices.choose_weighted(&mut self.random, |it| it.1).map_or("", |it| it.0);
        self.traits.push(chosen);
        chosen
    }

    /// A line such as `delay = "20.0ms"`, with a log-uniform value.
    fn key(&mut self, name: &str, range: Range<f64>, unit: &str) -> String {
        format!("{name} = \"{:.1}{unit}\"\n", log_uniform(&mut self.random, range))
    }

    fn link(&mut self) -> String {
        let access = self.pick(&[
            ("fibre", 4),
            ("dsl", 2),
            ("wifi", 4),
            ("satellite", 1),
            ("policer", 1),
            ("shaper", 1),
        ]);
        let (kbps, delay) = match access {
            "fibre" => (6e3..60e3, 4.0..60.0),
            "wifi" => (2e3..30e3, 6.0..80.0),
            "satellite" => (2e3..12e3, 240.0..320.0),
            _ => (350.0..3e3, 8.0..80.0),
        };
        self.kbps = log_uniform(&mut self.random, kbps);
        let rate = format!("\"{:.0}kbit\"\n", self.kbps);
        let kind = match access {
            "policer" | "shaper" => {
                format!("capacity = \"25Mbit\"\n{access} = {rate}")
                    + &self.key(&format!("{access}_burst"), 12.0..150.0, "kB")
                    + &self.key("queue", 25.0..150.0, "kB")
            }
            "wifi" => {
                format!("capacity = {rate}")
                    + &self.key("queue", 60.0..600.0, "ms")
                    + &self.key("batch", 2.0..12.0, "ms")
                    + &self.key("jitter", 2.0..30.0, "ms")
                    + &self.key("stall", 50.0..220.0, "ms")
                    + &self.key("stall_every", 4.0..25.0, "s")
            }
            _ => format!("capacity = {rate}") + &self.key("queue", 20.0..600.0, "ms"),
        };
        let aqm = if self.random.random_bool(0.15) { "aqm = \"fq_codel\"\n" } else { "" };
        let delay = log_uniform(&mut self.random, delay);
        format!("[link]\n{kind}{aqm}{}", self.fault(delay))
    }

    /// The link's delay, and what goes wrong with it.
    fn fault(&mut self, delay: f64) -> String {
        let (steady, at) =
            (format!("delay = \"{delay:.0}ms\"\n"), self.random.random_range(15..40));
        let faults =
            [("sound", 8), ("loss", 3), ("bursts", 2), ("reorder", 1), ("route", 1), ("outage", 1)];
        match self.pick(&faults) {
            "loss" => steady + &self.key("loss", 0.2..5.0, "%"),
            "bursts" => steady + &self.key("loss", 0.4..5.0, "%") + "loss_burst = \"4 packets\"\n",
            "reorder" => {
                steady
                    + &self.key("reorder", 1.0..12.0, "%")
                    + &self.key("reorder_delay", 4.0..25.0, "ms")
            }
            "route" => {
                let next = log_uniform(&mut self.random, 10.0..180.0);
                format!("delay = [[\"0s\", \"{delay:.0}ms\"], [\"{at}s\", \"{next:.0}ms\"]]\n")
            }
            "outage" => {
                let end = f64::from(at) + log_uniform(&mut self.random, 0.3..3.0);
                steady + &format!("outage = [\"{at}s\", \"{end:.1}s\"]\n")
            }
            _ => steady,
        }
    }

    fn way_back(&mut self) -> String {
        let keys = match self.pick(&[("clear", 7), ("stalling", 1), ("lossy", 1), ("busy", 1)]) {
            "stalling" => {
                self.key("stall", 200.0..800.0, "ms") + &self.key("stall_every", 5.0..15.0, "s")
            }
            "lossy" => self.key("loss", 3.0..20.0, "%"),
            "busy" => {
                self.key("capacity", 500.0..3e3, "kbit")
                    + &self.key("queue", 200.0..1200.0, "ms")
                    + "\n[[cross]]\nkind = \"short-tcp\"\ndirection = \"reverse\"\nparallel = 8\n"
            }
            _ => return String::new(),
        };
        format!("\n[link.reverse]\n{keys}")
    }

    /// The neighbour's cross traffic, and the tracks of other calls.
    fn neighbour(&mut self) -> (String, String) {
        let kinds = [("alone", 6), ("browsing", 3), ("cubic", 1), ("bbr", 2), ("calls", 2)];
        match self.pick(&kinds) {
            "alone" => Default::default(),
            "browsing" => {
                let parallel = self.random.random_range(5..=25);
                let cross = format!("\n[[cross]]\nkind = \"short-tcp\"\nparallel = {parallel}\n");
                (cross + &self.key("idle", 3.0..12.0, "s"), String::new())
            }
            "calls" => {
                let count = self.random.random_range(1..=4).min((self.kbps / 350.0) as u32);
                self.flows += f64::from(count);
                let call = |n| {
                    format!(
                        "\n[[connection]]\nname = \"other {n}\"\n\n[[track]]\nconnection = \"other {n}\"\nsource = \"encoder\"\n"
                    ) + &self.key("max", 800.0..4e3, "kbit")
                        + &self.key("start", 0.5..15.0, "s")
                };
                (String::new(), (1..=count).map(call).collect())
            }
            kind => {
                let count = [1, 1, 2, 3][self.random.random_range(0..4)];
                self.flows += f64::from(count);
                let cross =
                    format!("\n[[cross]]\nkind = \"{kind}\"\ncount = {count}\nstart = \"15s\"\n");
                (cross + &self.key("stop", 28.0..50.0, "s"), String::new())
            }
        }
    }

    fn stream(&mut self) -> String {
        let peer = match self.pick(&[("browser", 8), ("slow reports", 1), ("no RTX", 1)]) {
            "slow reports" => "feedback_interval = \"250ms\"\n",
            "no RTX" => "rtx = false\n",
            _ => "",
        };
        let kind = self.pick(&[("encoder", 6), ("screen", 2), ("forwarded", 2), ("film", 2)]);
        let keys = match kind {
            // It stays under its fair share, or a sender could win only by pushing others out.
            "forwarded" | "film" => {
                let most = (self.kbps * f64::min(0.4, 0.7 / self.flows)).min(5e3);
                self.key("rate", most / 3.0..most, "kbit")
            }
            _ => {
                let reads_budget = kind == "encoder" && self.random.random_bool(0.3);
                self.key("max", 1e3..6e3, "kbit") + &format!("frame_budget = {reads_budget}\n")
            }
        };
        let voice = "\n[[track]]\nkind = \"audio\"\nmin = \"12kbit\"\nmax = \"32kbit\"\n";
        let voice = if self.random.random_bool(0.7) { voice } else { "" };
        format!("\n[[connection]]\n{peer}\n[[track]]\nsource = \"{kind}\"\n{keys}{voice}")
    }
}

/// Member `number` as a scenario file.
pub(crate) fn text(number: u64) -> Option<String> {
    let random = crate::random(Some(number).filter(|&it| it < REPORTED.end)?, 8698);
    let mut call = Call { random, traits: Vec::new(), kbps: 0.0, flows: 1.0 };
    let (link, back, (cross, others)) = (call.link(), call.way_back(), call.neighbour());
    let stream = call.stream();
    Some(format!(
        "description = \"Everyday call {number}: {}\"\nduration = \"60s\"\n\n{link}{back}{cross}{stream}{others}",
        call.traits.join(", ")
    ))
}
