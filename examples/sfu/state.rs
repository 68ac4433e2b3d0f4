//! What every session shares.

use std::net::IpAddr;

use examples::Extras;
use fse_net::ControllerName;

use crate::room::Room;

pub(crate) struct Sfu {
    pub(crate) ip: IpAddr,
    pub(crate) controller: ControllerName,
    pub(crate) extras: Extras,
    pub(crate) room: Room,
}
