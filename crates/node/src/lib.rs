//! An embeddable Careful Whisper node.
