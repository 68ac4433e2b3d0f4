//! An SFU: browsers publish simulcast or SVC video and audio by WHIP, and watch by WHEP.
//!
//! `cargo run --release -p examples --example sfu -- --link`

mod codec;
mod forward;
mod metrics;
mod publisher;
mod room;
mod state;
mod viewer;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use clap::Parser;
use examples::Extras;
use fse_net::ControllerName;
use fse_net::whep::{Access, Server, Shape};

use crate::state::Sfu;

/// Forwards what is published at /whip to everybody who watches at /whep
#[derive(Parser)]
struct Cli {
    /// The address for HTTP. Media uses the same interface
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8081")]
    listen: SocketAddr,
    /// nada or gcc
    #[arg(long, default_value_t)]
    controller: ControllerName,
    /// Give each viewer a shaped link that its page controls, such as 2Mbit,25ms,1%
    #[arg(long, value_name = "CAPACITY[,DELAY[,LOSS]]", num_args = 0..=1, default_missing_value = "4Mbit")]
    link: Option<Shape>,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    extras: Extras,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Cli { listen, controller, link, access, extras } = Cli::parse();
    examples::log_to_stderr();
    let server = Server::bind(listen, &access, link).await?;
    println!("Open {}", server.url("/"));
    let sfu = Arc::new(Sfu { ip: listen.ip(), controller, extras, room: room::Room::default() });
    let (for_viewers, metrics) = (sfu.clone(), metrics::install()?);
    let server = server
        .file("index.html", include_str!("index.html"))?
        .file("page.js", include_str!("page.js"))?
        .metrics(move || metrics.render())?
        .whip(move |offer| publisher::open(sfu.clone(), offer))?
        .whep(move |offer| viewer::open(for_viewers.clone(), offer))?;
    Ok(server.run().await?)
}
