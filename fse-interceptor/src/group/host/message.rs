//! The one message of the protocol: [`MAGIC`], the version as two bytes, lowest first, and then the
//! rest in `postcard`'s encoding. Every later version must start in the same way.

use fse_core::{Bitrate, Demand, Weight};
use serde::{Deserialize, Serialize};

use crate::group::terms::Standing;

const MAGIC: &[u8; 4] = b"FSEG";
/// It changes with any field of a [`Standing`] too.
pub(super) const VERSION: u16 = 2;
pub(super) const MAX_LEN: usize = 1 << 17;
/// The most flows of one process. They fit into a message, and are merged in milliseconds.
const MAX_FLOWS: usize = 1024;
/// Beyond any link, and far from where sums overflow.
pub(super) const MAX_RATE: Bitrate = Bitrate::mbps(20_000_000);

/// What a process tells the others. In a message, a demand `D` is a [`Flow`].
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Snapshot<D = Demand> {
    /// All the bytes that its connections have sent while in step.
    pub(super) sent: u64,
    pub(super) members: Vec<Presence<D>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Presence<D = Demand> {
    pub(super) in_step: bool,
    pub(super) leads: bool,
    pub(super) standing: Standing,
    pub(super) demands: Vec<[D; 2]>,
}

/// A flow's weight, minimum and desired rate, and whether it is protected.
type Flow = (f64, Bitrate, Bitrate, bool);

impl<D> Snapshot<D> {
    /// Converts the demands, and checks what no process may send.
    fn convert<T>(self, to: fn(D) -> Result<T, fse_core::Error>) -> Result<Snapshot<T>, String> {
        let count: usize = self.members.iter().map(|member| member.demands.len()).sum();
        if count > MAX_FLOWS {
            return Err(format!("a process sends {count} flows, and may send {MAX_FLOWS}"));
        }
        let member = |Presence { in_step, leads, standing, demands }: Presence<D>| {
            if !standing.verdict.is_valid() {
                return Err(format!("its margin is {}", standing.verdict.margin));
            }
            let rate = standing.estimate.max(standing.least).max(standing.wants.offered);
            if rate > MAX_RATE {
                return Err(format!("a member's rate is {rate}"));
            }
            let both = |[present, mean]: [D; 2]| Ok([to(present)?, to(mean)?]);
            let demands = demands.into_iter().map(both).collect::<Result<_, fse_core::Error>>();
            Ok(Presence {
                in_step,
                leads,
                standing,
                demands: demands.map_err(|it| it.to_string())?,
            })
        };
        let members = self.members.into_iter().map(member).collect::<Result<_, _>>()?;
        Ok(Snapshot { sent: self.sent, members })
    }
}

pub(super) fn encode(sender: u64, mut snapshot: Snapshot) -> Result<Vec<u8>, String> {
    snapshot
        .members
        .iter_mut()
        .for_each(|it| it.demands.retain(|it| it[0].desired() > Bitrate::ZERO));
    let flow = |it: Demand| Ok((it.weight().get(), it.min(), it.desired(), it.is_protected()));
    let start = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    postcard::to_extend(&(sender, snapshot.convert(flow)?), start)
        .map_err(|error| error.to_string())
}

/// The error is what is wrong with the datagram.
pub(super) fn decode(datagram: &[u8]) -> Result<(u64, Snapshot), String> {
    let len = datagram.len();
    let (&version, body) = (datagram.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk))
        .ok_or_else(|| format!("a member sent {len} bytes that are no message"))?;
    if u16::from_le_bytes(version) != VERSION {
        return Err(other_version(u16::from_le_bytes(version)));
    }
    let Ok(((sender, snapshot), [])) = postcard::take_from_bytes::<(_, Snapshot<Flow>)>(body)
    else {
        return Err(format!("a member sent a message of {len} bytes that is damaged"));
    };
    let demand = |(weight, min, desired, protected)| {
        Demand::new(Weight::new(weight)?).with_protection(protected).with_limits(min, desired)
    };
    let wrong = |what| format!("a member sent a message that is wrong: {what}");
    Ok((sender, snapshot.convert(demand).map_err(wrong)?))
}

pub(super) fn other_version(version: u16) -> String {
    format!("a member speaks version {version} of the protocol, and this process version {VERSION}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(edit: impl FnOnce(&mut Presence<Flow>)) -> Result<(u64, Snapshot), String> {
        let demands = vec![[(8.0, Bitrate::kbps(30), Bitrate::MAX, false); 2]];
        let standing = Standing { estimate: Bitrate::mbps(1), ..Standing::default() };
        let mut member = Presence { in_step: true, leads: false, standing, demands };
        edit(&mut member);
        let message = (5_u64, Snapshot { sent: 7, members: vec![member] });
        decode(&postcard::to_extend(&message, b"FSEG\x02\x00".to_vec()).unwrap())
    }

    #[test]
    fn a_message_survives_whole_and_no_part_of_it_is_taken_for_one() {
        let (sender, snapshot) = with(|_| {}).unwrap();
        assert_eq!((sender, snapshot.members[0].demands[0][1].weight().get()), (5, 8.0));
        let bytes = encode(sender, snapshot).unwrap();
        assert_eq!(format!("{:?}", decode(&bytes)), format!("{:?}", with(|_| {})));
        assert!((0..bytes.len()).all(|len| decode(&bytes[..len]).is_err()));
        assert!(decode(&[&bytes[..], &[0]].concat()).is_err());
    }

    #[test]
    fn values_that_no_member_could_have_are_named() {
        type Edit = fn(&mut Presence<Flow>);
        let cases: [(Edit, &str); 6] = [
            (|it| it.demands = vec![it.demands[0]; 1025], "1025 flows"),
            (|it| it.standing.verdict.margin = f64::NAN, "NaN"),
            (|it| it.standing.verdict.margin = -1.0, "-1"),
            (|it| it.standing.estimate = Bitrate::MAX, "rate"),
            (|it| it.demands[0][0].0 = -3.0, "-3"),
            (|it| it.demands[0][1].2 = Bitrate::kbps(29), "29"),
        ];
        for (edit, value) in cases {
            let error = with(edit).unwrap_err();
            assert!(error.contains(value), "{error}");
        }
    }
}
