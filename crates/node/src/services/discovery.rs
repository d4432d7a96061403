//! Finding peers by mDNS. Anybody on the link can announce anything, so what is heard is only an
//! address to meet, and few of those are kept or tried.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use careful_whisper_core::{Address, NodeId};
use mdns_sd::{IfKind, Receiver, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::mesh::{Mesh, Purpose};
use crate::tasks::{Tasks, lock};
use crate::trust::Trust;

const SERVICE: &str = "_careful-whisper._tcp.local.";
/// One good hint is enough to join by, as gossip brings the rest.
const MAX_HINTS: usize = 256;
const MAX_ADDRESSES: usize = 4;
/// The pause after each meeting, and between looks at the hints.
const PACE: Duration = Duration::from_millis(250);
/// The pause before a hint is tried again doubles from the first of these to the second.
const RETRY: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(600)];

struct Hint {
    id: NodeId,
    addresses: Vec<Address>,
    due: Instant,
    pause: Duration,
}

/// By the name that was announced.
#[derive(Default)]
struct Hints(BTreeMap<String, Hint>);

impl Hints {
    fn add(&mut self, name: String, id: NodeId, addresses: Vec<Address>) {
        if let Some(hint) = self.0.get_mut(&name) {
            hint.id = id;
            hint.addresses = addresses;
            return;
        }
        if self.0.len() >= MAX_HINTS {
            let most_tried = self.0.iter().max_by_key(|(_, hint)| (hint.pause, hint.due));
            most_tried.map(|(name, _)| name.clone()).and_then(|name| self.0.remove(&name));
        }
        self.0.insert(name, Hint { id, addresses, due: Instant::now(), pause: RETRY[0] });
    }

    /// The addresses of the wanted node that has been due the longest, which then rests.
    fn next(&mut self, is_wanted: impl Fn(NodeId) -> bool) -> Option<Vec<Address>> {
        let now = Instant::now();
        let due = self.0.values_mut().filter(|hint| hint.due <= now && is_wanted(hint.id));
        let hint = due.min_by_key(|hint| hint.due)?;
        hint.due = now + hint.pause;
        hint.pause = (hint.pause * 2).min(RETRY[1]);
        Some(hint.addresses.clone())
    }
}

/// Withdraws the announcement and ends the library's thread when the node stops.
struct Responder(ServiceDaemon);

impl Drop for Responder {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

/// Tells networks apart without spelling out their names.
fn tag(network: &str) -> String {
    hex::encode(
        &digest(&SHA256, format!("careful-whisper mdns {network}").as_bytes()).as_ref()[..8],
    )
}

fn announce(
    trust: &Trust,
    ip: IpAddr,
    port: u16,
) -> mdns_sd::Result<(Responder, Receiver<ServiceEvent>)> {
    let responder = Responder(ServiceDaemon::new()?);
    let daemon = &responder.0;
    let id = trust.id().to_string();
    let name = &id[..32];
    let tag = tag(trust.network());
    let properties = [("id", id.as_str()), ("network", &tag)];
    let host = format!("{name}.local.");
    daemon.disable_interface(IfKind::All)?;
    let service = if ip.is_unspecified() {
        daemon.enable_interface(if ip.is_ipv4() { IfKind::IPv4 } else { IfKind::All })?;
        ServiceInfo::new(SERVICE, name, &host, (), port, &properties[..])?.enable_addr_auto()
    } else {
        daemon.enable_interface(IfKind::Addr(ip))?;
        ServiceInfo::new(SERVICE, name, &host, ip, port, &properties[..])?
    };
    daemon.register(service)?;
    let events = daemon.browse(SERVICE)?;
    Ok((responder, events))
}

/// An announcement may not send a node to its own loopback, unless that is all it listens on, nor
/// to a link-local address, where clouds keep their metadata services.
fn is_usable(ip: IpAddr, on_loopback: bool) -> bool {
    let is_special = match ip.to_canonical() {
        IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    };
    let ip = ip.to_canonical();
    !is_special && !ip.is_unspecified() && !ip.is_multicast() && ip.is_loopback() == on_loopback
}

fn read(service: &ResolvedService, tag: &str, on_loopback: bool) -> Option<(NodeId, Vec<Address>)> {
    service.get_property_val_str("network").filter(|found| *found == tag)?;
    let ips = service.get_addresses().iter().map(|ip| ip.to_ip_addr());
    let addresses = ips.filter(|&ip| is_usable(ip, on_loopback)).take(MAX_ADDRESSES);
    let addresses =
        addresses.map(|ip| Address::Ip(ip.to_canonical(), service.get_port())).collect();
    Some((service.get_property_val_str("id")?.parse().ok()?, addresses))
}

async fn follow(mesh: &Arc<Mesh>, trust: &Trust, hints: &Mutex<Hints>) {
    loop {
        let is_wanted = |id| id != trust.id() && !trust.is_trusted(id) && !mesh.is_shut_out();
        let next = lock(hints).next(is_wanted);
        for address in next.into_iter().flatten() {
            match mesh.meet(&address, Purpose::Meeting).await {
                Ok(peer) => {
                    tracing::info!(peer = %peer.short(), %address, "met a node found by mDNS");
                    break;
                }
                Err(error) => tracing::info!("cannot meet a node found by mDNS: {error}"),
            }
        }
        sleep(PACE).await;
    }
}

pub(crate) fn start(mesh: &Arc<Mesh>, trust: &Trust, tasks: &Tasks) -> Result<(), Error> {
    let listening = mesh.transport().addresses.iter().find_map(|address| match *address {
        Address::Ip(ip, port) => Some((ip, port)),
        _ => None,
    });
    let (ip, port) =
        listening.ok_or_else(|| Error::Config("`mdns` needs an IP address in `listen`".into()))?;
    let (responder, events) = announce(trust, ip, port)
        .map_err(|error| Error::Config(format!("cannot start mDNS: {error}")))?;
    let tag = tag(trust.network());
    let mesh = mesh.clone();
    let trust = trust.clone();
    tasks.spawn(async move {
        let _responder = responder;
        let hints = Mutex::new(Hints::default());
        let listen = async {
            while let Ok(event) = events.recv_async().await {
                match event {
                    ServiceEvent::ServiceResolved(service) => {
                        if let Some((id, addresses)) = read(&service, &tag, ip.is_loopback()) {
                            lock(&hints).add(service.fullname, id, addresses);
                        }
                    }
                    ServiceEvent::ServiceRemoved(_, name) => drop(lock(&hints).0.remove(&name)),
                    _ => {}
                }
            }
        };
        tokio::select! {
            () = listen => tracing::error!("mDNS has stopped"),
            () = follow(&mesh, &trust, &hints) => {}
        }
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hints_are_bounded_and_each_rests_after_a_try() {
        let (mut hints, id) = (Hints::default(), NodeId::from_bytes([1; 32]));
        (0..2 * MAX_HINTS).for_each(|name| hints.add(name.to_string(), id, Vec::new()));
        assert_eq!(hints.0.len(), MAX_HINTS);
        assert_eq!(hints.next(|_| false), None);
        (0..MAX_HINTS).for_each(|_| drop(hints.next(|_| true)));
        hints.add("0".into(), id, Vec::new());
        assert!(hints.0.values().all(|hint| hint.pause == 2 * RETRY[0]));
    }

    #[test]
    fn an_announcement_cannot_point_at_special_addresses() {
        for ip in
            ["127.0.0.1", "::ffff:127.0.0.1", "169.254.0.1", "fe80::1", "224.0.0.1", "0.0.0.0"]
        {
            assert!(!is_usable(ip.parse().unwrap(), false), "{ip}");
        }
        assert!(is_usable("192.0.2.1".parse().unwrap(), false));
        assert!(!is_usable("192.0.2.1".parse().unwrap(), true));
    }
}
