//! The few commands of TPM 2.0 Part 3 that attesters need.

use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use zeroize::Zeroizing;

use super::{Quote, Quoted, Selection};
use crate::AttestError;
use crate::devices::{Machine, Stream, io_error};
use crate::formats::digest::Hash;
use crate::formats::reader::Reader;
use crate::formats::tpm2::{self, Writer, alg};

pub(crate) const OWNER: u32 = 0x4000_0001;
pub(crate) const ENDORSEMENT: u32 = 0x4000_000b;
const NO_HANDLE: u32 = 0x4000_0007;
pub(super) const PASSWORD: u32 = 0x4000_0009;

const HEADER_SIZE: usize = 10;
const MAX_RESPONSE: usize = 4096;
const NOT_STARTED: u32 = 0x100;
/// `TPM_RC_YIELDED`, `TPM_RC_TESTING` and `TPM_RC_RETRY`.
const TRY_AGAIN: [u32; 3] = [0x908, 0x90a, 0x922];
const ATTEMPTS: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Command {
    NvUndefineSpace = 0x122,
    NvDefineSpace = 0x12a,
    CreatePrimary = 0x131,
    NvWrite = 0x137,
    Startup = 0x144,
    NvRead = 0x14e,
    Hmac = 0x155,
    Quote = 0x158,
    FlushContext = 0x165,
    NvReadPublic = 0x169,
    ReadPublic = 0x173,
    StartAuthSession = 0x176,
    PcrRead = 0x17e,
    PolicyPcr = 0x17f,
    PolicyGetDigest = 0x189,
    /// AWS's own.
    NsmRequest = 0x2000_0001,
}

/// An open TPM. Dropping it frees what it loaded, which a bare socket would not do by itself.
pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    loaded: Vec<u32>,
    /// What a password session gives. It is empty but for an NV index of our own.
    pub(super) password: Vec<u8>,
}

impl Connection {
    pub fn open(machine: &dyn Machine, path: &Path) -> Result<Self, AttestError> {
        let stream = machine.connect_tpm(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                AttestError::NoDevice(format!("no TPM: {} does not exist", path.display()))
            }
            _ => io_error(format!("open the TPM at {}", path.display()))(error),
        })?;
        Ok(Self { stream, loaded: Vec::new(), password: Vec::new() })
    }

    /// Gives the response code and what follows it.
    fn exchange(
        &mut self,
        command: Command,
        handles: &[u32],
        session: Option<u32>,
        parameters: &[u8],
    ) -> io::Result<(u32, Zeroizing<Vec<u8>>)> {
        let mut body = handles.iter().fold(Writer::default(), |out, &handle| out.u32(handle));
        if let Some(session) = session {
            // No nonce and no HMAC; the one attribute keeps the session open.
            let area = Writer::default().u32(session).sized(&[]).raw(&[1]).sized(&self.password).0;
            body = body.u32(area.len() as u32).raw(&area);
        }
        let body = body.raw(parameters).0;
        let tag = if session.is_some() { 0x8002 } else { 0x8001 };
        let head =
            Writer::default().u16(tag).u32((HEADER_SIZE + body.len()) as u32).u32(command as u32);
        self.stream.write_all(&head.raw(&body).0)?;

        // A device hands over a response in one read, and a socket in as many as it likes.
        let mut buffer = Zeroizing::new(vec![0; MAX_RESPONSE]);
        let mut filled = 0;
        loop {
            match self.stream.read(&mut buffer[filled..])? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => filled += count,
            }
            let mut reader = Reader(&buffer[..filled]);
            if let (Some(_tag), Some(size), Some(code)) =
                (reader.be16(), reader.be32(), reader.be32())
                && filled >= size as usize
            {
                return Ok((code, Zeroizing::new(reader.0.to_vec())));
            }
        }
    }

    /// Runs a command, and reads its response's handle, if it has one, and parameters with `read`.
    pub(super) fn run<T>(
        &mut self,
        command: Command,
        handles: &[u32],
        session: Option<u32>,
        parameters: Writer,
        read: impl FnOnce(u32, Reader<'_>) -> Option<T>,
    ) -> Result<T, AttestError> {
        let failed = || io_error(format!("run the TPM command {command:?}"));
        let mut attempts = 1..ATTEMPTS;
        let response = loop {
            match self.exchange(command, handles, session, &parameters.0).map_err(failed())? {
                (0, response) => break response,
                // No firmware has started a software TPM.
                (NOT_STARTED, _) if attempts.next().is_some() => {
                    self.exchange(Command::Startup, &[], None, &[0, 0]).map_err(failed())?;
                }
                (code, _) if TRY_AGAIN.contains(&code) && attempts.next().is_some() => {
                    std::thread::sleep(Duration::from_millis(50));
                }
                (code, _) => {
                    return Err(AttestError::Device(format!(
                        "the TPM refused {command:?} with code {code:#x}, which tpm2_rc_decode explains"
                    )));
                }
            }
        };
        let parse = || {
            let mut reader = Reader(&response);
            let mut handle = NO_HANDLE;
            if matches!(command, Command::CreatePrimary | Command::StartAuthSession) {
                handle = reader.be32()?;
                self.loaded.push(handle);
            }
            if session.is_some() {
                let size = reader.be32()?;
                reader = Reader(reader.take(size as usize)?);
            }
            read(handle, reader)
        };
        parse().ok_or_else(|| {
            AttestError::Device(format!("the TPM's response to {command:?} is malformed"))
        })
    }

    /// Loads the key that a hierarchy's seed and `template` determine. Gives its `TPMT_PUBLIC` too.
    pub fn create_primary(
        &mut self,
        hierarchy: u32,
        template: &[u8],
    ) -> Result<(u32, Vec<u8>), AttestError> {
        let parameters = Writer::default().sized(&[0; 4]).sized(template).sized(&[]).u32(0);
        let read = |handle, reader: Reader<'_>| Some((handle, first_sized(handle, reader)?));
        self.run(Command::CreatePrimary, &[hierarchy], Some(PASSWORD), parameters, read)
    }

    pub fn read_public(&mut self, key: u32) -> Result<Vec<u8>, AttestError> {
        self.run(Command::ReadPublic, &[key], None, Writer::default(), first_sized)
    }

    /// Quotes with the key's own scheme, again if a PCR moves before it has been read.
    pub fn quote(
        &mut self,
        key: u32,
        nonce: &[u8],
        selection: &Selection,
    ) -> Result<Quoted, AttestError> {
        for _ in 0..3 {
            let parameters =
                Writer::default().sized(nonce).u16(alg::NULL).raw(&selection.to_wire());
            let read = |_, mut reader: Reader<'_>| {
                let message = reader.be16_sized()?;
                let digest = Quote::parse(message).ok()?.0.digest.to_vec();
                Some((message.to_vec(), reader.0.to_vec(), tpm2::signature(reader.0)?.hash, digest))
            };
            let (message, signature, hash, digest) =
                self.run(Command::Quote, &[key], Some(PASSWORD), parameters, read)?;
            let pcrs = self.read_pcrs(selection)?;
            if hash.of(&pcrs.concat()) == digest {
                return Ok(Quoted { message, signature, pcrs });
            }
        }
        Err(AttestError::Device("the PCRs keep changing; leave those that do out of `pcrs`".into()))
    }

    pub fn read_pcrs(&mut self, selection: &Selection) -> Result<Vec<Vec<u8>>, AttestError> {
        let wanted: Vec<(Hash, u8)> = selection.pcrs().collect();
        let mut values = Vec::new();
        // A response holds eight at most.
        for some in wanted.chunks(8) {
            let part = Selection::new(some[0].0, some.iter().map(|&(_, index)| index));
            let read = |_, mut reader: Reader<'_>| {
                let _counter = reader.be32()?;
                let _selection = Selection::read(&mut reader)?;
                (0..reader.be32()?)
                    .map(|_| reader.be16_sized().map(Vec::from))
                    .collect::<Option<Vec<_>>>()
            };
            values.extend(self.run(Command::PcrRead, &[], None, Writer(part.to_wire()), read)?);
        }
        if values.len() != wanted.len() {
            return Err(AttestError::Config(format!(
                "this TPM does not have the PCRs {selection}; change `pcrs`"
            )));
        }
        Ok(values)
    }

    /// A policy session that holds only while the PCRs are as now, and that policy's digest.
    pub fn pcr_session(&mut self, selection: &Selection) -> Result<(u32, Vec<u8>), AttestError> {
        const POLICY: u8 = 1;
        let parameters = Writer::default()
            .sized(&[0; 16])
            .sized(&[])
            .raw(&[POLICY])
            .u16(alg::NULL)
            .u16(alg::SHA256);
        let session =
            self.run(Command::StartAuthSession, &[NO_HANDLE; 2], None, parameters, |handle, _| {
                Some(handle)
            })?;
        let parameters = Writer::default().sized(&[]).raw(&selection.to_wire());
        self.run(Command::PolicyPcr, &[session], None, parameters, |_, _| Some(()))?;
        let digest =
            self.run(Command::PolicyGetDigest, &[session], None, Writer::default(), first_sized)?;
        Ok((session, digest))
    }

    /// With no `session`, tries the key's password.
    pub fn hmac(
        &mut self,
        key: u32,
        session: Option<u32>,
        message: &[u8],
    ) -> Result<Zeroizing<Vec<u8>>, AttestError> {
        let parameters = Writer::default().sized(message).u16(alg::SHA256);
        self.run(Command::Hmac, &[key], session.or(Some(PASSWORD)), parameters, first_sized)
            .map(Zeroizing::new)
    }
}

pub(super) fn first_sized(_handle: u32, mut reader: Reader<'_>) -> Option<Vec<u8>> {
    reader.be16_sized().map(Vec::from)
}

impl Drop for Connection {
    fn drop(&mut self) {
        for handle in std::mem::take(&mut self.loaded) {
            // If the TPM has gone, so have its objects.
            let _ = self.exchange(Command::FlushContext, &[], None, &handle.to_be_bytes());
        }
    }
}
