//! The attesters, against fakes of the documented interfaces and against swtpm.

mod devices;
mod fake;
mod swtpm;
