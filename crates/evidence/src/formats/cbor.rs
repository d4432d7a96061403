//! CBOR as a bounded tree, in definite or indefinite form.

use std::convert::Infallible;

use minicbor::data::{Tag, Type};
use minicbor::{Decoder, Encoder, decode, encode};

use crate::Fault;

const MAX_DEPTH: usize = 16;
const MAX_ITEMS: usize = 4096;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Cbor {
    Int(i64),
    Bytes(Vec<u8>),
    Text(String),
    Array(Vec<Cbor>),
    Map(Vec<(Cbor, Cbor)>),
    Tagged(u64, Box<Cbor>),
    /// Also stands for the kinds that no claim we read has, such as floats.
    Null,
}

enum Stop {
    Malformed,
    Limit(&'static str, usize),
}

impl From<decode::Error> for Stop {
    fn from(_: decode::Error) -> Self {
        Self::Malformed
    }
}

impl Cbor {
    /// Reads the item at the start of `bytes`.
    pub fn parse(bytes: &[u8], what: &str) -> Result<Self, Fault> {
        Parser { decoder: Decoder::new(bytes), items: 0 }.item(0).map_err(|stop| match stop {
            Stop::Malformed => Fault::malformed(what),
            Stop::Limit(measure, limit) => {
                Fault::TooLarge { what: format!("the {measure} {what}"), limit }
            }
        })
    }

    pub fn map<K: Into<Self>>(entries: impl IntoIterator<Item = (K, Self)>) -> Self {
        Self::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    /// A map's value, where null counts as absent.
    pub fn get(&self, key: impl Into<Self>) -> Option<&Self> {
        let (Self::Map(entries), key) = (self, key.into()) else { return None };
        let (_, value) = entries.iter().find(|(found, _)| *found == key)?;
        (*value != Self::Null).then_some(value)
    }

    /// What is inside, if this has one of `tags`; otherwise this.
    pub fn untagged(&self, tags: &[u64]) -> &Self {
        match self {
            Self::Tagged(tag, inner) if tags.contains(tag) => inner,
            _ => self,
        }
    }

    pub fn int(&self) -> Option<i64> {
        if let Self::Int(value) = self { Some(*value) } else { None }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn array(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut encoder = Encoder::new(Vec::new());
        // Writing to a vector cannot fail.
        let _ = self.write(&mut encoder);
        encoder.into_writer()
    }

    fn write(&self, out: &mut Encoder<Vec<u8>>) -> Result<(), encode::Error<Infallible>> {
        match self {
            Self::Int(value) => out.i64(*value)?.ok(),
            Self::Bytes(bytes) => out.bytes(bytes)?.ok(),
            Self::Text(text) => out.str(text)?.ok(),
            Self::Null => out.null()?.ok(),
            Self::Tagged(tag, inner) => inner.write(out.tag(Tag::new(*tag))?),
            Self::Array(items) => {
                out.array(items.len() as u64)?;
                items.iter().try_for_each(|item| item.write(out))
            }
            Self::Map(entries) => {
                out.map(entries.len() as u64)?;
                entries
                    .iter()
                    .try_for_each(|(key, value)| key.write(out).and_then(|()| value.write(out)))
            }
        }
    }
}

impl From<i64> for Cbor {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<&str> for Cbor {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&[u8]> for Cbor {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(bytes.into())
    }
}

struct Parser<'a> {
    decoder: Decoder<'a>,
    items: usize,
}

impl Parser<'_> {
    fn item(&mut self, depth: usize) -> Result<Cbor, Stop> {
        self.items += 1;
        if depth > MAX_DEPTH {
            return Err(Stop::Limit("nesting of", MAX_DEPTH));
        } else if self.items > MAX_ITEMS {
            return Err(Stop::Limit("number of items in", MAX_ITEMS));
        }
        let decoder = &mut self.decoder;
        Ok(match decoder.datatype()? {
            Type::Bytes | Type::BytesIndef => {
                Cbor::Bytes(decoder.bytes_iter()?.collect::<Result<Vec<_>, _>>()?.concat())
            }
            Type::String | Type::StringIndef => {
                Cbor::Text(decoder.str_iter()?.collect::<Result<_, _>>()?)
            }
            Type::Array | Type::ArrayIndef => {
                let length = decoder.array()?;
                Cbor::Array(self.list(length, |parser| parser.item(depth + 1))?)
            }
            Type::Map | Type::MapIndef => {
                let length = decoder.map()?;
                let entry =
                    |parser: &mut Self| Ok((parser.item(depth + 1)?, parser.item(depth + 1)?));
                Cbor::Map(self.list(length, entry)?)
            }
            Type::Tag => Cbor::Tagged(decoder.tag()?.as_u64(), Box::new(self.item(depth + 1)?)),
            Type::Null
            | Type::Undefined
            | Type::Bool
            | Type::Simple
            | Type::F16
            | Type::F32
            | Type::F64 => decoder.skip().map(|()| Cbor::Null)?,
            _ => i64::try_from(decoder.int()?).map_or(Cbor::Null, Cbor::Int),
        })
    }

    fn list<T>(
        &mut self,
        length: Option<u64>,
        each: impl Fn(&mut Self) -> Result<T, Stop>,
    ) -> Result<Vec<T>, Stop> {
        let mut items = Vec::new();
        while Some(items.len() as u64) != length {
            if length.is_none() && self.decoder.datatype()? == Type::Break {
                self.decoder.set_position(self.decoder.position() + 1);
                break;
            }
            items.push(each(self)?);
        }
        Ok(items)
    }
}
