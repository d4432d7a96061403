//! What an emulated vendor is asked to attest and to publish.

use careful_whisper_core::Timestamp;
use zeroize::Zeroizing;

use crate::formats::digest::of_parts;
use crate::formats::period::Period;
use crate::formats::reader::padded;

/// An emulated workload on an emulated machine.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Guest {
    code: String,
    machine: String,
    pub(crate) debug: bool,
    pub(crate) old_tcb: bool,
    can_seal: bool,
    pub(crate) has_event_log: bool,
    pub(super) kernel_cmdline: String,
    pub(super) app: Option<String>,
    pub(crate) gpus: u8,
    pub(crate) cpu_report: bool,
    pub(crate) tcb_details: bool,
}

impl Guest {
    /// All measurements derive from `code`, and the hardware's ID and keys from `machine`.
    pub fn new(code: &str, machine: &str) -> Self {
        Self {
            code: code.into(),
            machine: machine.into(),
            debug: false,
            old_tcb: false,
            can_seal: true,
            has_event_log: false,
            kernel_cmdline: "/vmlinuz root=/dev/mapper/root ro".into(),
            app: None,
            gpus: 0,
            cpu_report: false,
            tcb_details: false,
        }
    }

    /// Launches it in debug mode. A TPM has none.
    pub fn debug(self, debug: bool) -> Self {
        Self { debug, ..self }
    }

    /// Gives its machine old firmware: `OutOfDate` on Intel, and on AMD `snp` 8 and `microcode` 33
    /// in place of 24 and 219. The other platforms have no TCB versions.
    pub fn old_tcb(self, old_tcb: bool) -> Self {
        Self { old_tcb, ..self }
    }

    /// Whether its machine has a sealing key, which by default it has. Real TDX, Nitro, CCA and
    /// Azure machines have none, and a node on them has a new identity at each start.
    pub fn can_seal(self, can_seal: bool) -> Self {
        Self { can_seal, ..self }
    }

    /// Has it boot through GRUB, and send the event log of that boot. Its registers then follow
    /// from the log. That takes TDX or a TPM of any kind.
    pub fn event_log(self, has_event_log: bool) -> Self {
        Self { has_event_log, ..self }
    }

    /// Sets the command line in its event log, and turns that on.
    pub fn kernel_cmdline(self, line: &str) -> Self {
        Self { kernel_cmdline: line.into(), ..self.event_log(true) }
    }

    /// Has it measure an app as dstack does, on TDX, and turns its event log on.
    pub fn app(self, app: &str) -> Self {
        Self { app: Some(app.into()), ..self.event_log(true) }
    }

    /// Gives it this many GPUs, whose reports it sends.
    pub fn gpus(self, gpus: u8) -> Self {
        Self { gpus, ..self }
    }

    /// Has it send its CPU's report too: TDX on `gce`, and SEV-SNP on `nitrotpm`.
    pub fn cpu_report(self, cpu_report: bool) -> Self {
        Self { cpu_report, ..self }
    }

    /// Has it ask for `mrseam` and `tcb_date` in its profile.
    pub fn tcb_details(self, tcb_details: bool) -> Self {
        Self { tcb_details, ..self }
    }

    /// As on hardware, it changes with the machine, the code, the debug setting and the TCB.
    pub(crate) fn sealing_key(&self, vendor_secret: &[u8]) -> Option<Zeroizing<[u8; 32]>> {
        let launch = [self.debug, self.old_tcb].map(u8::from);
        let parts =
            [b"sealing", vendor_secret, self.machine.as_bytes(), self.code.as_bytes(), &launch];
        self.can_seal.then(|| Zeroizing::new(padded(&of_parts(&parts))))
    }

    pub(crate) fn measure<const N: usize>(&self, register: &str) -> [u8; N] {
        padded(&of_parts(&[b"code", register.as_bytes(), self.code.as_bytes()]))
    }

    pub(crate) fn machine_id<const N: usize>(&self, kind: &str) -> [u8; N] {
        padded(&of_parts(&[b"machine", kind.as_bytes(), self.machine.as_bytes()]))
    }
}

/// One issue of an emulated vendor's CRLs and TCB documents.
#[derive(Debug, Clone)]
pub struct Edition {
    pub(crate) period: Period,
    pub(crate) evaluation: u64,
    pub(crate) status: String,
    pub(crate) revoked: Vec<Guest>,
    pub(crate) revokes_intermediate: bool,
}

impl Edition {
    /// An issue with evaluation number 1 that revokes nothing. Times are cut to whole seconds.
    pub fn new(from: Timestamp, until: Timestamp) -> Self {
        let [from, until] = [from, until].map(|time| Timestamp::from_secs(time.as_secs()));
        Self {
            period: Period { from, until },
            evaluation: 1,
            status: "UpToDate".into(),
            revoked: Vec::new(),
            revokes_intermediate: false,
        }
    }

    /// Sets Intel's evaluation number, and the status that it gives to current machines.
    pub fn evaluation(self, evaluation: u64, status: &str) -> Self {
        Self { evaluation, status: status.into(), ..self }
    }

    /// Revokes the PCK certificate of this guest's machine.
    pub fn revoke(mut self, guest: &Guest) -> Self {
        self.revoked.push(guest.clone());
        self
    }

    /// Revokes the ASK, or the PCK CA.
    pub fn revoke_intermediate(self) -> Self {
        Self { revokes_intermediate: true, ..self }
    }
}
