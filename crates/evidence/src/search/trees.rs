//! JSON, YAML, CBOR and protobuf as one kind of tree: JSON's, with bytes as hex.
//!
//! Each reader gives `None` for input that is not in its format, and also once the budget is spent.

use std::fmt;

use minicbor::Decoder;
use minicbor::data::Type;
use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::budget::Budget;
use crate::formats::reader::{Reader, little_endian};

/// A list or an object takes about as much memory as this many values.
const CONTAINER: usize = 3;

fn hex(bytes: &[u8]) -> Value {
    const_hex::encode(bytes).into()
}

/// A list being read. One of small numbers is bytes, and is kept as such.
#[derive(Default)]
struct List {
    bytes: Vec<u8>,
    items: Vec<Value>,
}

impl List {
    fn push(&mut self, item: Value, budget: &mut Budget) -> Option<()> {
        match item.as_u64().and_then(|number| u8::try_from(number).ok()) {
            Some(byte) if self.items.is_empty() => self.bytes.push(byte),
            _ => {
                budget.keep_values(self.bytes.len() + 1).ok()?;
                self.items.extend(self.bytes.drain(..).map(Value::from).chain([item]));
            }
        }
        Some(())
    }

    fn finish(self) -> Value {
        if self.items.is_empty() { hex(&self.bytes) } else { self.items.into() }
    }
}

fn enter(budget: &mut Budget, depth: usize) -> Option<()> {
    budget.descend(depth).and_then(|()| budget.keep_values(CONTAINER)).ok()
}

/// A key that comes twice keeps both values, so that neither hides from the search.
fn insert(
    map: &mut Map<String, Value>,
    key: Value,
    value: Value,
    budget: &mut Budget,
) -> Option<()> {
    budget.keep_values(1).ok()?;
    let mut key = match key {
        Value::String(text) => text,
        Value::Number(number) => number.to_string(),
        // Printing keys inside keys would double their escapes at each level.
        _ => "?".into(),
    };
    if map.contains_key(&key) {
        key += &format!("#{}", map.len());
    }
    map.insert(key, value);
    Some(())
}

/// The value at the start of `bytes`, and whether only white space follows it.
pub(super) fn json(bytes: &[u8], budget: &mut Budget) -> Result<(Value, bool), serde_json::Error> {
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    let value = Json { budget, depth: 0 }.deserialize(&mut reader)?;
    Ok((value, reader.end().is_ok()))
}

struct Json<'a> {
    budget: &'a mut Budget,
    depth: usize,
}

impl Json<'_> {
    fn inner(&mut self) -> Json<'_> {
        Json { budget: self.budget, depth: self.depth + 1 }
    }
}

fn spent<E: Error>() -> E {
    E::custom("past a limit")
}

impl<'de> DeserializeSeed<'de> for Json<'_> {
    type Value = Value;

    fn deserialize<D: serde::Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        reader.deserialize_any(self)
    }
}

macro_rules! visit_plainly {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Json<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    visit_plainly!(visit_bool: bool, visit_u64: u64, visit_i64: i64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Value, A::Error> {
        enter(self.budget, self.depth).ok_or_else(spent)?;
        let mut list = List::default();
        while let Some(item) = items.next_element_seed(self.inner())? {
            list.push(item, self.budget).ok_or_else(spent)?;
        }
        Ok(list.finish())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Value, A::Error> {
        enter(self.budget, self.depth).ok_or_else(spent)?;
        let mut map = Map::new();
        while let Some(key) = members.next_key::<String>()? {
            let value = members.next_value_seed(self.inner())?;
            insert(&mut map, key.into(), value, self.budget).ok_or_else(spent)?;
        }
        Ok(map.into())
    }
}

/// All documents of a stream. Aliases are not followed: what they name is searched where it stands.
pub(super) fn yaml(text: &str, budget: &mut Budget) -> Option<Value> {
    // The parser holds all tokens of a list in brackets before it gives the first.
    let marks = text.bytes().filter(|byte| b",[{:".contains(byte)).count();
    // And it copies a tag's prefix to each value that has the tag.
    if marks > 250_000 || text.contains("%TAG") {
        return None;
    }
    let mut parser = Parser::new_from_str(text);
    let mut documents = Vec::new();
    loop {
        match parser.next_token().ok()?.0 {
            Event::StreamEnd if documents.len() == 1 => return documents.pop(),
            Event::StreamEnd => return Some(documents.into()),
            Event::StreamStart | Event::DocumentStart | Event::DocumentEnd => {}
            first => documents.push(yaml_value(first, &mut parser, budget, 0)?),
        }
        budget.keep_values(1).ok()?;
    }
}

fn yaml_value(
    first: Event,
    parser: &mut Parser<std::str::Chars<'_>>,
    budget: &mut Budget,
    depth: usize,
) -> Option<Value> {
    let mut next = |budget: &mut Budget| match parser.next_token().ok()?.0 {
        Event::SequenceEnd | Event::MappingEnd => Some(None),
        event => yaml_value(event, parser, budget, depth + 1).map(Some),
    };
    match first {
        Event::Scalar(text, TScalarStyle::Plain, ..) => {
            // Hex may be all digits, and then its leading zeros count.
            let number = text.parse::<u64>().ok().filter(|number| number.to_string() == text);
            Some(number.map_or(text.into(), Value::from))
        }
        Event::Scalar(text, ..) => Some(text.into()),
        Event::SequenceStart(..) => read_list(next, budget, depth),
        Event::MappingStart(..) => read_map(&mut next, budget, depth),
        Event::Alias(_) => Some(Value::Null),
        _ => None,
    }
}

/// `next` gives an item, `Some(None)` at the end, and `None` for an error.
fn read_list(
    mut next: impl FnMut(&mut Budget) -> Option<Option<Value>>,
    budget: &mut Budget,
    depth: usize,
) -> Option<Value> {
    enter(budget, depth)?;
    let mut list = List::default();
    while let Some(item) = next(budget)? {
        list.push(item, budget)?;
    }
    Some(list.finish())
}

/// As [`read_list`], with keys and values in turn.
fn read_map(
    mut next: impl FnMut(&mut Budget) -> Option<Option<Value>>,
    budget: &mut Budget,
    depth: usize,
) -> Option<Value> {
    enter(budget, depth)?;
    let mut map = Map::new();
    while let Some(key) = next(budget)? {
        let value = next(budget)??;
        insert(&mut map, key, value, budget)?;
    }
    Some(map.into())
}

/// The size of the CBOR item at the start of `bytes`.
pub(super) fn cbor_size(bytes: &[u8]) -> Option<usize> {
    let mut decoder = Decoder::new(bytes);
    decoder.skip().ok().map(|()| decoder.position())
}

/// A list, a map or a tagged item that fills `bytes`.
pub(super) fn cbor(bytes: &[u8], budget: &mut Budget) -> Option<Value> {
    let is_whole = matches!(bytes.first()?, 0x80..=0xdb) && cbor_size(bytes)? == bytes.len();
    is_whole.then(|| cbor_value(&mut Decoder::new(bytes), budget, 0))?
}

fn cbor_value(decoder: &mut Decoder<'_>, budget: &mut Budget, depth: usize) -> Option<Value> {
    let start = decoder.position();
    let rest = &decoder.input()[start..];
    let kind = decoder.datatype().ok()?;
    // Evidence that is itself CBOR has to stay in one piece.
    if depth > 0 && super::carve::starts_cbor_evidence(rest) {
        decoder.skip().ok()?;
        return Some(hex(&rest[..decoder.position() - start]));
    }
    let mut left = match kind {
        Type::Array | Type::ArrayIndef => decoder.array().ok()?,
        Type::Map | Type::MapIndef => decoder.map().ok()?.map(|pairs| pairs.saturating_mul(2)),
        Type::Tag => {
            decoder.tag().ok()?;
            budget.descend(depth).ok()?;
            return cbor_value(decoder, budget, depth + 1);
        }
        Type::Bytes | Type::BytesIndef => {
            let parts: Result<Vec<_>, _> =
                decoder.bytes_iter().ok()?.filter(|it| !matches!(it, Ok([]))).collect();
            return Some(hex(&parts.ok()?.concat()));
        }
        Type::String | Type::StringIndef => {
            return decoder.str_iter().ok()?.collect::<Result<String, _>>().ok().map(Value::from);
        }
        Type::U8 | Type::U16 | Type::U32 | Type::U64 => return decoder.u64().ok().map(Value::from),
        _ => return decoder.skip().ok().map(|()| Value::Null),
    };
    let next = |budget: &mut Budget| {
        match &mut left {
            Some(0) => return Some(None),
            Some(count) => *count -= 1,
            None if decoder.datatype().ok()? == Type::Break => {
                decoder.set_position(decoder.position() + 1);
                return Some(None);
            }
            None => {}
        }
        cbor_value(decoder, budget, depth + 1).map(Some)
    };
    if matches!(kind, Type::Map | Type::MapIndef) {
        read_map(next, budget, depth)
    } else {
        read_list(next, budget, depth)
    }
}

/// One message that fills `bytes`, by field number. With no schema, an inner message is bytes.
pub(super) fn protobuf(bytes: &[u8], budget: &mut Budget) -> Option<Value> {
    let mut reader = Reader(bytes);
    let mut fields = Map::new();
    while !reader.0.is_empty() {
        let key = varint(&mut reader).filter(|key| (8..8 << 10).contains(key))?;
        let value = match key & 7 {
            0 => varint(&mut reader)?.into(),
            1 => little_endian(reader.take(8)?).into(),
            2 => {
                let length = varint(&mut reader)?;
                hex(reader.take(length.try_into().ok()?)?)
            }
            5 => reader.le32()?.into(),
            _ => return None,
        };
        budget.keep_values(1).ok()?;
        match fields.entry((key >> 3).to_string()).or_insert(Value::Null) {
            held @ Value::Null => *held = value,
            Value::Array(repeated) => repeated.push(value),
            held => *held = vec![held.take(), value].into(),
        }
    }
    Some(fields.into())
}

fn varint(reader: &mut Reader<'_>) -> Option<u64> {
    let last = reader.0.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    let digits = reader.take(last + 1)?.iter().rev();
    Some(digits.fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
}
