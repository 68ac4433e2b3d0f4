//! What the pages show of a connection.

use anyhow::{Context, Result};
use fse_interceptor::{Control, Flow, Priority, Stats};
use serde::Deserialize;
use serde_json::{Value, json};

/// The path's part of a page's state, which `lab.js` puts into words, together with the `rest`.
pub fn page_state(stats: &Stats, mut rest: Value) -> Value {
    rest["state"] = json!(format!("{:?}", stats.state));
    rest["limited_by"] = json!(stats.limited_by.to_string());
    rest["estimate_kbps"] = json!(stats.estimate.as_kbps_f64());
    rest["queue_ms"] = json!(stats.queuing_delay.as_secs_f64() * 1e3);
    rest["reports"] = json!(stats.reports);
    rest["feedback"] = json!(stats.feedback.map(|feedback| format!("{feedback:?}")));
    rest
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TracksRequest {
    /// A track's place, and its new priority.
    priority: Option<(usize, String)>,
}

/// Answers the client's page, which shows these flows.
pub fn answer_page(control: &Control, flows: &[Flow], request: TracksRequest) -> Result<Value> {
    if let Some((track, priority)) = request.priority {
        let flow = flows.get(track).with_context(|| format!("there is no track {track}"))?;
        flow.set_priority(priority.parse::<Priority>()?)?;
    }
    let stats = control.stats();
    let tracks = flows.iter().filter_map(|handle| {
        let flow = stats.flow(handle.ssrc())?;
        Some(json!({
            "priority": flow.weight.to_string(),
            "weight": flow.weight.get(),
            "share_kbps": flow.share.as_kbps_f64(),
            "at_max": handle.config().max.is_some_and(|max| flow.target >= max * 0.95),
        }))
    });
    Ok(page_state(&stats, json!({ "tracks": tracks.collect::<Vec<_>>() })))
}
