//! Embeds a node, and follows another as it becomes trusted and then expires. Emulated.
//!
//!     cargo run -p careful-whisper-node --example subscribe

mod emulated;

use emulated::{Emulation, Result};

#[tokio::main]
async fn main() -> Result<()> {
    let emulation = Emulation::new("lifetime = \"3s\"", &["server", "worker"])?;
    let node = emulation.node("server")?.start().await?;
    let mut changes = node.subscribe();
    let worker = emulation.node("worker")?.seed(node.addresses()[0].clone()).start().await?;

    loop {
        let change = changes.recv().await?;
        if change.id != worker.id() {
            continue;
        }
        println!(
            "{} is {}",
            change.id.short(),
            if change.trusted { "trusted" } else { "not trusted" }
        );
        node.check(change.id).reasons.iter().for_each(|reason| println!("  {reason}"));
        if !change.trusted {
            return Ok(node.shutdown().await?);
        }
        println!("stopping it, so that nothing renews its record");
        worker.shutdown().await?;
    }
}
