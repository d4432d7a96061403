//! Verifiers, attesters and emulators for confidential-computing platforms.
