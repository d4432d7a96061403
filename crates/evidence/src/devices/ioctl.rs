//! The two device calls, after Linux's `uapi/linux/nsm.h` and `uapi/linux/sev-guest.h`.

use std::fs::OpenOptions;
use std::io;

use rustix::ioctl::{Opcode, Updater, opcode};
use zeroize::Zeroizing;

pub(crate) const NSM_DEVICE: &str = "/dev/nsm";
pub(crate) const SEV_DEVICE: &str = "/dev/sev-guest";
const NSM_RESPONSE_SIZE: usize = 0x3000;

/// Both drivers take four 64-bit words.
type Words = [u64; 4];

const NSM_RAW: Opcode = opcode::read_write::<Words>(0x0a, 0);
const SNP_GET_DERIVED_KEY: Opcode = opcode::read_write::<Words>(b'S', 1);

fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

#[allow(unsafe_code)]
pub(crate) fn nsm(request: &[u8]) -> io::Result<Vec<u8>> {
    let device = OpenOptions::new().read(true).write(true).open(NSM_DEVICE)?;
    let mut response = vec![0; NSM_RESPONSE_SIZE];
    let mut raw: Words = [
        address(request.as_ptr()),
        request.len() as u64,
        address(response.as_mut_ptr()),
        response.len() as u64,
    ];
    // SAFETY: `raw` is a `struct nsm_raw`, whose two buffers outlive the call and have these sizes.
    unsafe { rustix::ioctl::ioctl(&device, Updater::<NSM_RAW, _>::new(&mut raw)) }?;
    response.truncate(raw[3] as usize);
    Ok(response)
}

#[allow(unsafe_code)]
pub(crate) fn snp_derive_key(request: &[u8; 32]) -> io::Result<Zeroizing<[u8; 64]>> {
    const MESSAGE_VERSION: u64 = 1;
    let device = OpenOptions::new().read(true).write(true).open(SEV_DEVICE)?;
    // Zeros follow the request, for kernels whose structure has grown.
    let request = crate::formats::reader::padded::<64>(request);
    let mut response = Zeroizing::new([0; 64]);
    let mut call: Words =
        [MESSAGE_VERSION, address(request.as_ptr()), address(response.as_mut_ptr()), 0];
    // SAFETY: `call` is a little-endian `struct snp_guest_request_ioctl`, whose buffers outlive the
    // call and are no smaller than `snp_derived_key_req` and `snp_derived_key_resp`.
    unsafe { rustix::ioctl::ioctl(&device, Updater::<SNP_GET_DERIVED_KEY, _>::new(&mut call)) }?;
    Ok(response)
}

#[cfg(all(test, any(target_arch = "x86_64", target_arch = "aarch64")))]
#[test]
fn the_opcodes_are_the_kernels() {
    assert_eq!([NSM_RAW, SNP_GET_DERIVED_KEY], [0xc020_0a00, 0xc020_5301]);
}
