//! A blocking client for the API, as the command uses it.

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::orders::Parcel;
use super::socket;
use crate::Error;
use crate::services::orders::{Delivery, Order, Receipt};

/// Longer than the node itself waits for a peer that it is asked to attest.
const TIMEOUT: Duration = Duration::from_secs(90);

/// Talks to the node behind a unix socket.
#[derive(Debug, Clone)]
pub struct Client {
    socket: PathBuf,
}

impl Client {
    /// A client for the socket at this path. Each request makes its own connection.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into() }
    }

    /// Gets the route with these segments, such as `["v1", "status"]`.
    pub fn get<T: DeserializeOwned>(&self, route: &[&str]) -> Result<T, Error> {
        self.request("GET", route, "")
    }

    /// Posts `body` to the route with these segments.
    pub fn post<T: DeserializeOwned>(&self, route: &[&str], body: &str) -> Result<T, Error> {
        self.request("POST", route, body)
    }

    /// Hands over an order. A refusal is a receipt too.
    pub fn publish(&self, order: &Order, delivery: Delivery) -> Result<Receipt, Error> {
        let parcel = Parcel { kind: order.kind(), delivery, order: hex::encode(order.to_bytes()) };
        self.post(&["v1", "orders"], &serde_json::json!(parcel).to_string())
    }

    fn request<T: DeserializeOwned>(
        &self,
        method: &str,
        route: &[&str],
        body: &str,
    ) -> Result<T, Error> {
        let path = path_of(route);
        // With HTTP/1.0 the answer is never chunked, and ends where the connection does.
        let request =
            format!("{method} {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let answer = self.exchange(&request).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                Error::NotRunning(self.socket.clone())
            }
            ErrorKind::PermissionDenied => {
                Error::io("open (run this as the node's user)", &self.socket)(error)
            }
            _ => Error::io("get an answer from", &self.socket)(error),
        })?;
        let garbled = || Error::file(&self.socket, "the answer is not a node's, or was cut short");
        let (head, body) = answer.split_once("\r\n\r\n").ok_or_else(garbled)?;
        if head.split(' ').nth(1) == Some("200") {
            return serde_json::from_str(body).map_err(|_| garbled());
        }
        let problem: serde_json::Value = serde_json::from_str(body).unwrap_or_default();
        Err(Error::Api(
            problem["error"].as_str().or(head.lines().next()).unwrap_or_default().into(),
        ))
    }

    fn exchange(&self, request: &str) -> io::Result<String> {
        let mut stream = socket::connect(&self.socket)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(request.as_bytes())?;
        let mut answer = String::new();
        stream.read_to_string(&mut answer).map(|_| answer)
    }
}

/// The path with these segments, whatever they hold.
pub(crate) fn path_of(route: &[&str]) -> String {
    let escape = |byte: u8| {
        if byte.is_ascii_alphanumeric() {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    route
        .iter()
        .map(|segment| format!("/{}", segment.bytes().map(escape).collect::<String>()))
        .collect()
}
