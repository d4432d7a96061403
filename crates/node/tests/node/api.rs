//! The local API, the status page and `inspect`, on emulated nodes.

mod browser;
mod http;
mod inspect;
mod operations;
mod page;
mod routes;
mod schema;
mod tcp;
mod tokens;
