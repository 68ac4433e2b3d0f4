//! The keys that say which links a connection or cross traffic crosses.

use crate::Error;
use crate::scenario::fields::Fields;
use crate::scenario::values::{delay, index_of, one_of};
use crate::scenario::{Hop, Route};

pub(super) const ROUTE: &[&str] = &["links", "direction", "extra_delay"];

pub(super) fn route(fields: &Fields<'_>, key: &str, links: &[Hop]) -> Result<Route, Error> {
    let hops = fields
        .list(key, index_of(links.iter().map(|hop| &hop.name)))?
        .unwrap_or_else(|| (0..links.len()).collect());
    if hops.is_empty() || !hops.is_sorted_by(|a, b| a < b) {
        return Err(
            fields.error(key, "name one or more links, in the order that the file lists them")
        );
    }
    Ok(Route {
        hops,
        reversed: fields
            .get("direction", |text| one_of(text, &[("forward", false), ("reverse", true)]))?
            .unwrap_or(false),
        extra_delay: fields.get("extra_delay", delay)?.unwrap_or_default(),
    })
}
