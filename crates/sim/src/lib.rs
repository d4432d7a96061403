//! Drives the Careful Whisper protocol through generated networks.
