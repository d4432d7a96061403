//! The attesters, against fakes of the documented interfaces and against swtpm.

mod attachments;
mod clouds;
mod devices;
mod fake;
mod swtpm;
