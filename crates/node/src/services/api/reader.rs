//! The API's reading routes, for a caller that has come in some other way than by HTTP.

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::Request;
use axum::http::header::CONTENT_TYPE;
use serde_json::Value;
use tower_service::Service;

use super::guard::Hosts;
use super::{Api, Caller, Handles, routes};
use crate::tasks::Tasks;

pub(crate) struct Reader(Api);

impl Reader {
    pub(crate) fn new(node: &Handles, tasks: &Tasks) -> Self {
        Self(Api::new(node, tasks, Caller::Anyone))
    }

    /// The JSON that the TCP listener would give for this path, or its error.
    pub(crate) async fn get(&self, path: &str) -> Result<Value, String> {
        let request = Request::get(path).body(Body::empty()).map_err(|_| "that is no route")?;
        // Most nodes are never asked, so none keeps a router for it.
        let mut router: Router = routes::router(self.0.clone(), Hosts::Any);
        let Ok(response) = router.call(request).await;
        let is_json =
            response.headers().get(CONTENT_TYPE).is_some_and(|it| it == "application/json");
        if !is_json {
            return Err("only the routes that give JSON can be read from outside".into());
        }
        let is_success = response.status().is_success();
        let body = to_bytes(response.into_body(), usize::MAX).await.map_err(|it| it.to_string())?;
        let value: Value = serde_json::from_slice(&body).map_err(|it| it.to_string())?;
        match value["error"].as_str() {
            Some(why) if !is_success => Err(why.into()),
            _ => Ok(value),
        }
    }
}
