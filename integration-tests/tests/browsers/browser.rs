//! A headless browser that runs scripts: Chromium over its DevTools protocol, Firefox over
//! WebDriver BiDi.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;
use tungstenite::WebSocket;
use tungstenite::stream::MaybeTlsStream;

use crate::programs::Process;

const PATIENCE: Duration = Duration::from_secs(30);

const CHROMIUM_FLAGS: &[&str] = &[
    "--headless",
    "--disable-gpu",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-background-timer-throttling",
    "--disable-features=WebRtcHideLocalIpsWithMdns",
    "--allow-loopback-in-peer-connection",
    "--autoplay-policy=no-user-gesture-required",
    "--remote-debugging-port=0",
];

const FIREFOX_PREFERENCES: &[(&str, &str)] = &[
    ("media.peerconnection.ice.loopback", "true"),
    // A page that may not capture gets only the default route's interface.
    ("permissions.default.camera", "1"),
    ("permissions.default.microphone", "1"),
    ("media.peerconnection.ice.obfuscate_host_addresses", "false"),
    ("media.gmp-manager.updateEnabled", "false"),
    ("network.dns.disabled", "true"),
    ("network.captive-portal-service.enabled", "false"),
    ("network.connectivity-service.enabled", "false"),
    ("app.update.auto", "false"),
    ("app.normandy.enabled", "false"),
    ("datareporting.policy.dataSubmissionEnabled", "false"),
    ("toolkit.telemetry.enabled", "false"),
];

pub(crate) struct Browser {
    socket: WebSocket<MaybeTlsStream<TcpStream>>,
    /// Chromium's session, or Firefox's browsing context.
    tab: Value,
    is_firefox: bool,
    calls: u64,
    _process: Process,
    _profile: TempDir,
}

/// The program that `setting` names, or else the first of `names` on PATH.
fn find(setting: &str, names: &[&str]) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = |name| {
        std::env::split_paths(&path).map(|folder| folder.join(name)).find(|file| file.is_file())
    };
    let found =
        std::env::var_os(setting).or_else(|| names.iter().find_map(on_path).map(Into::into));
    Command::new(
        found.unwrap_or_else(|| panic!("none of {names:?} is on PATH, and {setting} is not set")),
    )
}

fn is_root(own_file: &Path) -> bool {
    #[cfg(unix)]
    return std::os::unix::fs::MetadataExt::uid(&own_file.metadata().unwrap()) == 0;
    #[cfg(not(unix))]
    false
}

impl Browser {
    pub(crate) fn chromium(url: &str) -> Self {
        Self::chromium_with(url, "")
    }

    pub(crate) fn chromium_with(url: &str, field_trials: &str) -> Self {
        let (mut command, profile) =
            (find("CHROMIUM", &["chromium", "chromium-browser"]), TempDir::new().unwrap());
        command.args(CHROMIUM_FLAGS).args(is_root(profile.path()).then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        command.arg(format!("--force-fieldtrials={field_trials}"));
        let mut browser = Self::start(command, profile, false);
        let target =
            browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        browser.tab = browser.call("Target.attachToTarget", json!({ "targetId": target, "flatten": true }))["sessionId"].take();
        browser.call("Page.navigate", json!({ "url": url }));
        browser.loaded()
    }

    pub(crate) fn firefox(url: &str) -> Self {
        let (mut command, profile) =
            (find("FIREFOX", &["firefox-esr", "firefox"]), TempDir::new().unwrap());
        let lines = FIREFOX_PREFERENCES
            .iter()
            .map(|(name, value)| format!("user_pref({name:?}, {value});\n"));
        std::fs::write(profile.path().join("user.js"), lines.collect::<String>()).unwrap();
        command
            .args(["--headless", "--no-remote", "--remote-debugging-port=0", "--profile"])
            .arg(profile.path());
        command.env("HOME", profile.path());
        let mut browser = Self::start(command, profile, true);
        browser.call("session.new", json!({ "capabilities": {} }));
        browser.tab =
            browser.call("browsingContext.getTree", json!({}))["contexts"][0]["context"].take();
        browser.call(
            "browsingContext.navigate",
            json!({ "context": browser.tab, "url": url, "wait": "complete" }),
        );
        browser.loaded()
    }

    fn start(mut command: Command, profile: TempDir, is_firefox: bool) -> Self {
        let mut process = Process::start(command.stdout(Stdio::null()).stderr(Stdio::piped()));
        let mut lines =
            BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let url = lines.find_map(|line| Some(line[line.find("ws://")?..].to_owned()));
        std::thread::spawn(move || lines.count());
        let url =
            url.expect("the browser did not start") + if is_firefox { "/session" } else { "" };
        let (socket, _) = tungstenite::connect(url).unwrap();
        if let MaybeTlsStream::Plain(stream) = socket.get_ref() {
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
        }
        Self {
            socket,
            tab: Value::Null,
            is_firefox,
            calls: 0,
            _process: process,
            _profile: profile,
        }
    }

    /// Goes to a URL in Chromium's tab, and waits until a page has loaded.
    pub(crate) fn open(&mut self, url: &str) {
        self.call("Page.enable", json!({}));
        self.call("Page.navigate", json!({ "url": url }));
        while !self.socket.read().unwrap().to_string().contains("Page.loadEventFired") {}
    }

    /// Makes Chromium's window this many pixels wide.
    pub(crate) fn resize(&mut self, width: u32) {
        let metrics =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": true });
        self.call("Emulation.setDeviceMetricsOverride", metrics);
    }

    fn loaded(mut self) -> Self {
        self.wait_for("window.viewing");
        self.run(include_str!("stats.js"));
        self
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut message = json!({ "id": self.calls, "method": method, "params": params });
        if !self.is_firefox && !self.tab.is_null() {
            message["sessionId"] = self.tab.clone();
        }
        self.socket.send(message.to_string().into()).unwrap();
        loop {
            let mut reply: Value = serde_json::from_slice(&self.socket.read().unwrap().into_data())
                .unwrap_or_default();
            if reply["id"] == self.calls {
                assert!(reply["error"].is_null(), "{method}: {reply}");
                return reply["result"].take();
            }
        }
    }

    /// Runs the body of an async function in the page, and returns its result.
    pub(crate) fn run(&mut self, body: &str) -> Value {
        let expression =
            format!("(async () => {{ {body} }})().then(value => JSON.stringify(value ?? null))");
        let mut params = json!({ "expression": expression, "awaitPromise": true });
        if self.is_firefox {
            params["target"] = json!({ "context": self.tab });
        }
        let reply =
            self.call(if self.is_firefox { "script.evaluate" } else { "Runtime.evaluate" }, params);
        serde_json::from_str(
            reply["result"]["value"].as_str().unwrap_or_else(|| panic!("{body}: {reply}")),
        )
        .unwrap()
    }

    /// Waits until an expression is true, and returns how long that took.
    #[track_caller]
    pub(crate) fn wait_for(&mut self, condition: &str) -> Duration {
        self.wait_long_for(condition, PATIENCE)
    }

    #[track_caller]
    pub(crate) fn wait_long_for(&mut self, condition: &str, patience: Duration) -> Duration {
        let start = Instant::now();
        while self.run(&format!("return Boolean({condition})")) != true {
            if start.elapsed() > patience {
                let seen =
                    self.run("return [document.body.innerText, await window.measure?.(1000), await window.inbound?.('video')]");
                panic!("it never held that {condition}: {seen:#}");
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        start.elapsed()
    }
}
