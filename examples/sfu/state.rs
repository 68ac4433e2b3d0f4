//! What every session shares.

use std::net::IpAddr;

use fse_net::ControllerName;

use crate::room::Room;

pub(crate) struct Sfu {
    pub(crate) ip: IpAddr,
    pub(crate) controller: ControllerName,
    pub(crate) room: Room,
}
