//! Headless Chromium, driven through the DevTools protocol on a pair of pipes.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use base64::Engine;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::{Instant, sleep, timeout};

use crate::support::PATIENCE;

const FLAGS: [&str; 9] = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u64,
    /// Exceptions, breaches of the security policy and failed loads.
    pub errors: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        // Chromium reads from descriptor 3 and writes to 4.
        let mut child = Command::new("sh")
            .args(["-c", "exec chromium \"$@\" 3<&0 4>&1 </dev/null >/dev/null", "sh"])
            .args(FLAGS)
            .args(rustix::process::geteuid().is_root().then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser =
            Self { child, answers, session: None, calls: 0, errors: Vec::new(), _profile: profile };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" })).await;
        let attach = json!({ "targetId": target["targetId"], "flatten": true });
        browser.session =
            Some(browser.call("Target.attachToTarget", attach).await["sessionId"].take());
        browser.call("Runtime.enable", json!({})).await;
        browser.call("Log.enable", json!({})).await;
        browser.call("Page.navigate", json!({ "url": url })).await;
        browser
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        let calls = self.child.stdin.as_mut().unwrap();
        calls.write_all(format!("{call}\0").as_bytes()).await.expect("chromium is not on PATH");
        loop {
            let mut bytes = Vec::new();
            timeout(2 * PATIENCE, self.answers.read_until(0, &mut bytes)).await.unwrap().unwrap();
            assert_eq!(bytes.pop(), Some(0), "chromium has ended, or is not on PATH");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{message}");
                return message["result"].take();
            } else if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["level"] == "error"
            {
                self.errors.push(message);
            }
        }
    }

    /// The value of a JavaScript expression, in which `all(selector)` is an array of elements.
    pub async fn eval(&mut self, expression: &str) -> Value {
        let expression = format!("(all => {expression})(s => [...document.querySelectorAll(s)])");
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params).await["result"]["value"].take()
    }

    pub async fn until(&mut self, condition: &str) {
        let began = Instant::now();
        while self.eval(condition).await != true {
            if began.elapsed() > PATIENCE {
                let text = self.eval("document.body.innerText").await;
                panic!("timed out waiting until {condition}: {text} {:?}", self.errors);
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Waits until an element that `selector` finds is showing `text`.
    pub async fn until_shown(&mut self, selector: &str, text: &str) {
        let (selector, text) = (json!(selector), json!(text));
        let shows = format!("e => e.checkVisibility() && e.textContent.includes({text})");
        self.until(&format!("all({selector}).some({shows})")).await;
    }

    /// Sets the window and the colour scheme, and checks that nothing sticks out sideways.
    /// Saves a screenshot if `PAGE_SCREENSHOTS` names a folder.
    pub async fn view(&mut self, name: &str, (width, height): (u32, u32), scheme: &str) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size).await;
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        self.call("Emulation.setEmulatedMedia", media).await;
        if let Some(folder) = std::env::var_os("PAGE_SCREENSHOTS") {
            let shot = self.call("Page.captureScreenshot", json!({})).await;
            let png =
                base64::engine::general_purpose::STANDARD.decode(shot["data"].as_str().unwrap());
            std::fs::write(Path::new(&folder).join(format!("{name}.png")), png.unwrap()).unwrap();
        }
        assert_eq!(
            self.eval("document.documentElement.scrollWidth <= innerWidth").await,
            true,
            "{name}"
        );
    }

    /// Chromium ends when its pipe closes, and only then can its profile be removed.
    pub async fn close(mut self) {
        let _ = timeout(PATIENCE, self.child.wait()).await;
    }
}
