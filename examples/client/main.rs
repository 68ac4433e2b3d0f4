//! A client with a real H.264 encoder whose bitrate follows its flow.
//!
//! ```text
//! cargo run --release -p examples --example client -- --link
//! FSE_TOKEN=... cargo run --release -p examples --example client -- --whip http://127.0.0.1:8081/whip
//! ```

mod encoder;
mod picture;
mod publish;
mod rate;
mod sender;
mod whip;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::ArgPredicate;
use examples::{Extras, Options};
use fse_interceptor::{Control, Flow, Priority};
use fse_net::whep::{Access, Offer, Server, Session, Shape};
use serde::Deserialize;
use serde_json::{Value, json};

use sender::Sender;

/// Sends generated video to browsers by WHEP, or publishes it by WHIP
#[derive(Parser)]
#[command(mut_arg("tracks", |arg| {
    arg.default_values(["high:3Mbit", "low:3Mbit"]).default_value_if("whip", ArgPredicate::IsPresent, "high:3Mbit")
}))]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    extras: Extras,
    /// Send through a shaped link that the page controls, such as 2Mbit,25ms,1%
    #[arg(long, value_name = "CAPACITY[,DELAY[,LOSS]]", num_args = 0..=1, default_missing_value = "4Mbit")]
    link: Option<Shape>,
    /// Publish to this WHIP endpoint, with FSE_TOKEN or --token if it needs one, instead of serving
    #[arg(long, value_name = "URL", conflicts_with_all = ["link", "listen", "allow_origin"])]
    whip: Option<reqwest::Url>,
    /// With --whip, send the track in three sizes
    #[arg(long, requires = "whip")]
    simulcast: bool,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Cli { options, access, extras, link, whip, simulcast } = Cli::parse();
    examples::log_to_stderr();
    if let Some(url) = whip {
        let endpoint = whip::Endpoint::new(url, access.chosen_token())?;
        return publish::run(&options, &extras, &endpoint, simulcast).await;
    }
    let server = Server::bind(options.listen, &access, link).await?;
    println!("Open {}", server.url("/"));
    let flags = Arc::new((options, extras));
    let server = server
        .file("index.html", include_str!("index.html"))?
        .file("page.js", include_str!("page.js"))?
        .whep(move |offer| serve(flags.clone(), offer))?;
    Ok(server.run().await?)
}

async fn serve(flags: Arc<(Options, Extras)>, offer: Offer) -> Result<Session> {
    let (options, extras) = &*flags;
    let specs = options.tracks_for(&offer)?;
    ensure!(
        offer.has_codec(sender::H264),
        "This browser offers no H.264, and that is all that this client encodes. Use Chromium, or \
         Firefox with its OpenH264 plug-in. The sfu example also forwards VP8."
    );
    let (mut sender, recording) = Sender::new(options, extras, options.listen.ip()).await?;
    sender.peer.take_offer(offer.sdp).await?;
    sender.add_tracks(specs).await?;
    let (answer, control, flows) =
        (sender.peer.answer().await?, sender.control.clone(), sender.flows());
    let run = async move {
        recording.keep();
        if let Err(error) = sender.run().await {
            eprintln!("a viewer's session ended: {error:#}");
        }
    };
    Ok(Session::new(answer, run).controls(move |request| answer_page(&control, &flows, request)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    /// A track's place, and its new priority.
    priority: Option<(usize, String)>,
}

fn answer_page(control: &Control, flows: &[Flow], request: Request) -> Result<Value> {
    if let Some((track, priority)) = request.priority {
        let flow = flows.get(track).with_context(|| format!("there is no track {track}"))?;
        flow.set_priority(priority.parse::<Priority>()?)?;
    }
    let stats = control.stats();
    let tracks = flows.iter().filter_map(|flow| stats.flow(flow.ssrc())).map(|flow| {
        json!({ "priority": flow.weight.to_string(), "share_kbps": flow.share.as_kbps_f64() })
    });
    Ok(json!({
        "state": format!("{:?}", stats.state),
        "limited_by": stats.limited_by.to_string(),
        "estimate_kbps": stats.estimate.as_kbps_f64(),
        "queue_ms": stats.queuing_delay.as_secs_f64() * 1e3,
        "reports": stats.reports,
        "feedback": stats.feedback.map(|feedback| format!("{feedback:?}")),
        "l4s": stats.l4s,
        "tracks": tracks.collect::<Vec<_>>(),
    }))
}
