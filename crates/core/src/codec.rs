//! The primitives of the wire format. Each value has exactly one encoding, so bytes can be hashed.

use crate::time::Timestamp;

/// Why bytes could not be decoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes end in the middle of a value.
    #[error("it is cut short")]
    Truncated,
    /// A count or length is past its limit.
    #[error("{0} is past its limit")]
    TooLarge(&'static str),
    /// A value that the format does not allow.
    #[error("{0} is not valid")]
    Invalid(&'static str),
}

/// Appends values to a buffer.
pub(crate) trait Put {
    fn put(&mut self, raw: &[u8]);
    fn put_uint(&mut self, value: u64);

    fn put_len(&mut self, len: usize) {
        self.put_uint(len as u64);
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_len(bytes.len());
        self.put(bytes);
    }

    fn put_time(&mut self, time: Timestamp) {
        self.put_uint(time.as_millis());
    }

    fn put_option<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Self, T)) {
        self.put(&[value.is_some().into()]);
        if let Some(value) = value {
            put(self, value);
        }
    }

    fn put_list<T>(&mut self, items: &[T], mut each: impl FnMut(&mut Self, &T)) {
        self.put_len(items.len());
        for item in items {
            each(self, item);
        }
    }
}

impl Put for Vec<u8> {
    fn put(&mut self, raw: &[u8]) {
        self.extend_from_slice(raw);
    }

    fn put_uint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }
}

/// Takes values off the front of a byte string.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..len).ok_or(DecodeError::Truncated)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (head, rest) = self.0.split_first_chunk().ok_or(DecodeError::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    pub(crate) fn byte(&mut self) -> Result<u8, DecodeError> {
        self.array().map(|[byte]| byte)
    }

    pub(crate) fn bool(&mut self) -> Result<bool, DecodeError> {
        match self.byte()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(DecodeError::Invalid("a boolean")),
        }
    }

    /// Unsigned LEB128, in its shortest form.
    pub(crate) fn uint(&mut self) -> Result<u64, DecodeError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            if (shift == 63 && byte > 1) || (shift > 0 && byte == 0) {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(DecodeError::Invalid("an integer"))
    }

    pub(crate) fn time(&mut self) -> Result<Timestamp, DecodeError> {
        self.uint().map(Timestamp::from_millis)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, DecodeError> {
        self.array().map(u64::from_le_bytes)
    }

    /// A value behind a boolean that says whether it is there.
    pub(crate) fn option<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<Option<T>, DecodeError> {
        self.bool()?.then(|| read(self)).transpose()
    }

    pub(crate) fn len(&mut self, max: usize, what: &'static str) -> Result<usize, DecodeError> {
        usize::try_from(self.uint()?)
            .ok()
            .filter(|&len| len <= max)
            .ok_or(DecodeError::TooLarge(what))
    }

    pub(crate) fn bytes(
        &mut self,
        max: usize,
        what: &'static str,
    ) -> Result<&'a [u8], DecodeError> {
        let len = self.len(max, what)?;
        self.take(len)
    }

    pub(crate) fn text(&mut self, max: usize, what: &'static str) -> Result<&'a str, DecodeError> {
        std::str::from_utf8(self.bytes(max, what)?).map_err(|_| DecodeError::Invalid(what))
    }

    /// A counted list. Every item takes a byte at least, so a false count cannot reserve memory.
    pub(crate) fn list<T>(
        &mut self,
        max: usize,
        what: &'static str,
        mut each: impl FnMut(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<Vec<T>, DecodeError> {
        let len = self.len(max, what)?;
        if len > self.0.len() {
            return Err(DecodeError::Truncated);
        }
        let mut items = Vec::with_capacity(len);
        for _ in 0..len {
            items.push(each(self)?);
        }
        Ok(items)
    }

    pub(crate) fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub(crate) fn finish(&self) -> Result<(), DecodeError> {
        if self.0.is_empty() { Ok(()) } else { Err(DecodeError::Invalid("data after the end")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_round_trip() {
        for value in [0, 127, 128, 300, u64::from(u32::MAX), u64::MAX] {
            let mut bytes = Vec::new();
            bytes.put_uint(value);
            assert_eq!(Reader(&bytes).uint(), Ok(value));
        }
    }

    #[test]
    fn padded_and_overflowing_integers_are_refused() {
        assert!(Reader(&[0x80, 0]).uint().is_err());
        assert!(Reader(&[0xff; 11]).uint().is_err());
    }
}
