//! A whole fleet moves to a new image under traffic, run from outside.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;

use crate::presence::{call, service};
use crate::support::{Network, free_ports, until};

const NODES: usize = 20;

/// Sets a flag when the test ends, even by a panic.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
#[ignore = "runs twenty processes; CI runs it"]
fn twenty_nodes_change_image_with_two_orders_and_no_failed_connection() {
    let (network, ports) = (Network::sealed(NODES as u16, &[], ""), free_ports(NODES as u16));
    let seeds = format!("seeds = {:?}", [0, 1].map(|node| network.address(node)));
    for node in 0..NODES {
        network.edit(&format!("node-{node}.toml"), |text| {
            let lines = text.lines().filter(|line| !line.starts_with("seeds"));
            format!("{seeds}\n{}\nseal = false\n", Vec::from_iter(lines).join("\n"))
        });
        let balance = ["sticky", "round-robin"][node % 2];
        network.forward(node, "db", ports + node as u16, &format!("balance = \"{balance}\""));
        if node % 5 == 0 {
            network.expose(node, "db", service(node as u8), "rules = \"app\"");
        }
    }
    let mut nodes = network.launch(NODES);

    // An application runs in its node's VM, and so only while that does.
    let is_up = Vec::from_iter((0..NODES).map(|_| Mutex::new(true)));
    let (is_over, calls) = (AtomicBool::new(false), AtomicUsize::new(0));
    let failures = Mutex::new(Vec::new());
    let traffic = |first: usize| {
        for node in (first..NODES).step_by(4).cycle().take_while(|_| !is_over.load(SeqCst)) {
            std::thread::sleep(Duration::from_millis(10));
            let is_up = is_up[node].lock().unwrap();
            match is_up.then(|| call(ports + node as u16)) {
                Some(Ok(_)) => drop(calls.fetch_add(1, SeqCst)),
                Some(Err(error)) => failures.lock().unwrap().push((node, error)),
                None => {}
            }
        }
    };
    let pass_traffic = || {
        let before = calls.load(SeqCst);
        until("traffic passes", || calls.load(SeqCst) > before + 200);
    };
    std::thread::scope(|scope| {
        let _finish = Finish(&is_over);
        (0..4).for_each(|first| drop(scope.spawn(move || traffic(first))));
        pass_traffic();
        let receipt = network.order(3, 2, &["demo", "new"], &["--wait"]);
        assert_eq!(receipt["rollout"]["reached"], NODES);

        for (node, running) in nodes.iter_mut().enumerate() {
            // The cloud shuts the VM down, and boots another in its place.
            *is_up[node].lock().unwrap() = false;
            running.signal(Signal::TERM);
            assert!(running.0.wait().unwrap().success());
            network.edit(&format!("node-{node}.toml"), |it| it.replace("\"demo\"", "\"new\""));
            *running = network.start(node);
            until("the new node knows the fleet", || network.live(node) == NODES - 1);
            *is_up[node].lock().unwrap() = true;
        }

        until("all the old nodes are known to have stopped", || {
            network.peers(7).iter().all(|peer| peer["alive"].is_boolean())
        });
        let receipt = network.order(7, 3, &["new"], &["--wait"]);
        assert_eq!(receipt["impact"]["lose"].as_array().unwrap().len(), 0);
        until("only the new nodes are trusted", || {
            let ids = BTreeSet::from_iter((0..NODES).map(|node| network.id(node)));
            (0..NODES).map(|node| network.peers(node)).all(|peers| {
                peers.len() == NODES - 1
                    && peers.iter().all(|peer| ids.contains(peer["id"].as_str().unwrap()))
            })
        });
        pass_traffic();
    });
    println!("{} connections", calls.load(SeqCst));
    let failures = failures.into_inner().unwrap();
    let logged = |node| {
        Vec::from_iter(
            network.log(node).lines().filter(|it| it.contains("tunnel")).map(String::from),
        )
    };
    assert!(
        failures.is_empty(),
        "{failures:?}\n{:#?}",
        Vec::from_iter((0..NODES).flat_map(logged))
    );
}
