//! A make-believe boot through UEFI and GRUB, and its event log.

use std::collections::BTreeMap;

use super::Guest;
use crate::boot::{HANDOVER, PARTITION_TABLE, secure_boot_variable};
use crate::formats::digest::{Hash, sha256};
use crate::formats::event_log::runtime::dstack_event;
use crate::formats::event_log::{Event, Family, Log, RTMR, tcg};

/// The types of events, from the TCG PC Client Platform Firmware Profile.
mod kind {
    pub const POST_CODE: u32 = 1;
    pub const SEPARATOR: u32 = 4;
    pub const LOADER: u32 = 0xd;
    pub const VARIABLE: u32 = 0x8000_0001;
    pub const APPLICATION: u32 = 0x8000_0003;
    pub const PARTITIONS: u32 = 0x8000_0006;
    pub const ACTION: u32 = 0x8000_0007;
}

pub(crate) struct Boot {
    bank: Hash,
    log: Log,
    registers: BTreeMap<u32, Vec<u8>>,
}

impl Boot {
    pub fn register(&self, index: u32) -> Vec<u8> {
        self.registers.get(&index).cloned().unwrap_or_else(|| vec![0; self.bank.size()])
    }

    pub fn log(&self) -> Vec<u8> {
        tcg::write(&self.log.events, self.bank)
    }
}

impl Guest {
    /// `None` for a guest with no event log, whose registers are made up.
    pub(crate) fn boot(&self, family: Family, bank: Hash) -> Option<Boot> {
        if !self.has_event_log {
            return None;
        }
        let mut events = Vec::new();
        let mut measure = |pcr: u32, kind, measured: &[u8], data: &[u8]| {
            events.push(Event::new(index(family, pcr), kind, bank, measured, data));
        };
        let file = |name: &str| self.measure::<32>(name);
        measure(0, kind::POST_CODE, &file("firmware"), b"firmware");
        let variable = secure_boot_variable(&[1]);
        measure(7, kind::VARIABLE, &variable, &variable);
        (0..8).for_each(|pcr| measure(pcr, kind::SEPARATOR, &[0; 4], &[0; 4]));
        // Each machine has a disk of its own.
        let table = [PARTITION_TABLE, &self.machine_id::<16>("disk")].concat();
        measure(5, kind::PARTITIONS, &table, &table);
        measure(4, kind::APPLICATION, &file("loader"), b"");
        let line = &self.kernel_cmdline;
        let command = format!("linux {line}");
        measure(8, kind::LOADER, command.as_bytes(), format!("grub_cmd: {command}\0").as_bytes());
        measure(9, kind::LOADER, &file("kernel"), b"/vmlinuz\0");
        measure(8, kind::LOADER, line.as_bytes(), format!("kernel_cmdline: {line}\0").as_bytes());
        measure(5, kind::ACTION, HANDOVER, HANDOVER);
        if let Some(app) = self.app.as_ref().filter(|_| family == Family::Rtmr) {
            let compose_hash = sha256(app.as_bytes());
            events.push(dstack_event("app-id", &compose_hash[..20]));
            events.push(dstack_event("compose-hash", &compose_hash));
            events.push(dstack_event("system-ready", &[]));
        }
        let log = Log { family, events };
        Some(Boot { bank, registers: log.replay(bank)?, log })
    }
}

/// Where firmware measures what a TPM would have in this PCR.
fn index(family: Family, pcr: u32) -> u32 {
    match (family, pcr) {
        (Family::Pcr, _) => pcr,
        (Family::Rtmr, 0 | 1 | 7) => RTMR[0],
        (Family::Rtmr, 2..=6) => RTMR[1],
        (Family::Rtmr, _) => RTMR[2],
    }
}
