//! Headless Chromium, driven by WebDriver. It can reach nothing but loopback.

use std::{
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::support::*;

pub(super) const TAB: &str = "\u{e004}";
pub(super) const ENTER: &str = "\u{e007}";
pub(super) const ESCAPE: &str = "\u{e00c}";

pub(super) struct Browser {
    driver: Child,
    session: String,
}

impl Browser {
    /// None if the test is to be skipped.
    pub(super) async fn open(lab: &Lab, node: &Node) -> Option<Self> {
        is_installed("chromedriver").then_some(())?;
        let port = onceq_rig::free_port().unwrap();
        let mut driver = Command::new("chromedriver");
        driver
            .arg(format!("--port={port}"))
            .env("HOME", lab.path())
            .env("TMPDIR", lab.path())
            .stdout(Stdio::null());
        let mut browser = Self {
            driver: driver.process_group(0).spawn().unwrap(),
            session: format!("http://127.0.0.1:{port}"),
        };
        eventually("the driver answers", async || {
            request(&browser.session, "GET /status", &[], "").await.is_some()
        })
        .await;
        let flags = [
            "--headless=new",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--hide-scrollbars",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted =
            json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = browser.post("session", json!({ "capabilities": { "alwaysMatch": wanted } })).await;
        browser.session += &format!("/session/{}", text(&session["sessionId"]));
        browser.emulate(1120, 900, "light").await;
        browser.post("url", json!({ "url": node.url() })).await;
        Some(browser)
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        request(&self.session, &format!("POST /{path}"), &[], body.to_string()).await.unwrap().ok()["value"]
            .take()
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("goog/cdp/execute", json!({ "cmd": command, "params": parameters })).await
    }

    pub(super) async fn emulate(&self, width: u32, height: u32, scheme: &str) {
        let screen =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1.5, "mobile": width < 600 });
        self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        )
        .await;
    }

    /// Loads the page anew, at this fragment.
    pub(super) async fn visit(&self, node: &Node, fragment: &str) {
        self.post("url", json!({ "url": format!("{}/{fragment}", node.url()) })).await;
        self.post("refresh", json!({})).await;
    }

    /// Fails if anything is cut off at this width.
    pub(super) async fn check_width(&self, width: u32) {
        let sticks_out = format!(
            "all('body *').filter((one) => one.getBoundingClientRect().right > {width}).map((one) => one.outerHTML)"
        );
        assert_eq!(self.evaluate(&sticks_out).await, json!([]));
    }

    /// `all` gives the visible elements that match a selector.
    pub(super) async fn evaluate(&self, expression: &str) -> Value {
        let all = "const all = (selector) => [...document.querySelectorAll(selector)].filter((one) => one.checkVisibility());";
        self.post("execute/sync", json!({ "script": format!("{all} return {expression}"), "args": [] })).await
    }

    pub(super) async fn texts(&self, selector: &str) -> Vec<String> {
        serde_json::from_value(
            self.evaluate(&format!("all({}).map((one) => one.value || one.textContent)", json!(selector)))
                .await,
        )
        .unwrap()
    }

    /// Waits until the first visible element that matches has this in its text.
    pub(super) async fn see(&self, selector: &str, wanted: &str) {
        let shows = async || self.texts(selector).await.first().is_some_and(|text| text.contains(wanted));
        eventually(&format!("{selector} shows {wanted:?}"), shows).await;
    }

    /// With the mouse, on the first visible button or link that has this text.
    pub(super) async fn click(&self, label: &str) {
        let find = format!(
            "all(all('dialog').length ? 'dialog :is(button, a)' : 'button, a').find((one) => one.textContent === {})",
            json!(label)
        );
        eventually(&format!("there is a button {label:?}"), async || !self.evaluate(&find).await.is_null())
            .await;
        let button = self.evaluate(&find).await;
        let id = text(button.as_object().unwrap().values().next().unwrap());
        self.post(&format!("element/{id}/click"), json!({})).await;
    }

    pub(super) async fn press(&self, keys: &str) {
        let strokes: Vec<_> = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|way| json!({ "type": way, "value": key })))
            .collect();
        self.post("actions", json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": strokes }] }))
            .await;
    }

    pub(super) async fn focused(&self) -> String {
        text(&self.evaluate("document.activeElement.textContent").await).into()
    }

    /// Presses Tab until the focus is on this, and then Enter.
    pub(super) async fn choose(&self, label: &str) {
        for _ in 0..40 {
            if self.focused().await == label {
                return self.press(ENTER).await;
            }
            self.press(TAB).await;
        }
        panic!("the keyboard cannot reach {label:?}");
    }

    /// Saves one only if `ONCEQ_SCREENSHOTS` names a folder.
    pub(super) async fn screenshot(&self, name: &str) {
        let Some(folder) = std::env::var_os("ONCEQ_SCREENSHOTS") else { return };
        let shot = self.devtools("Page.captureScreenshot", json!({})).await;
        std::fs::write(
            std::path::Path::new(&folder).join(format!("{name}.png")),
            STANDARD.decode(text(&shot["data"])).unwrap(),
        )
        .unwrap();
    }

    /// Checks that no script has failed or broken the policy, and that all came from the node.
    pub(super) async fn finish(self) {
        let log = self.post("se/log", json!({ "type": "browser" })).await;
        let faults: Vec<_> = log
            .as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["source"] != "network" && entry["level"] == "SEVERE")
            .collect();
        assert!(faults.is_empty(), "{faults:?}");
        let foreign = "performance.getEntriesByType('resource').filter(({ name }) => !name.startsWith(location.origin))";
        assert_eq!(self.evaluate(foreign).await, json!([]));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        drop(self.driver.wait());
    }
}
