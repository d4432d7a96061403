//! Finding peers by mDNS.

use crate::{Error, Node};

pub(crate) fn start(_: &Node) -> Result<(), Error> {
    Err(Error::Config("mDNS is not supported".into()))
}
