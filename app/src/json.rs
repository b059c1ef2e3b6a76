//! Reads the server's JSON with little code for each type.
//!
//! `serde_json::from_str` compiles its parser and its error messages into every type that it reads,
//! and reads a struct from an array too. Here the text is parsed once, into a [`Value`].

use std::fmt;

use serde::de::DeserializeOwned;
use serde_json::Value;

use serde::de::{
    self, IntoDeserializer, Visitor,
    value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer},
};
use serde::{Deserializer, forward_to_deserialize_any};

/// None if `value` is no `T`, as when server and page are of different releases.
pub fn read<T: DeserializeOwned>(value: &Value) -> Option<T> {
    T::deserialize(JsonReader(value)).ok()
}

#[derive(Debug)]
struct JsonMismatch;

impl fmt::Display for JsonMismatch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the JSON is of another type")
    }
}

impl std::error::Error for JsonMismatch {}

impl de::Error for JsonMismatch {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self
    }
}

type Visited<'de, V> = Result<<V as Visitor<'de>>::Value, JsonMismatch>;

struct JsonReader<'a>(&'a Value);

impl<'de> IntoDeserializer<'de, JsonMismatch> for JsonReader<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> JsonReader<'de> {
    fn entries(self) -> Result<impl de::MapAccess<'de, Error = JsonMismatch>, JsonMismatch> {
        let entries = self.0.as_object().ok_or(JsonMismatch)?.iter();
        Ok(MapDeserializer::new(entries.map(|(key, value)| (key.as_str(), Self(value)))))
    }
}

impl<'de> Deserializer<'de> for JsonReader<'de> {
    type Error = JsonMismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Visited<'de, V> {
        match self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Bool(flag) => visitor.visit_bool(*flag),
            Value::Number(number) => match (number.as_u64(), number.as_i64()) {
                (Some(whole), _) => visitor.visit_u64(whole),
                (_, Some(negative)) => visitor.visit_i64(negative),
                _ => visitor.visit_f64(number.as_f64().ok_or(JsonMismatch)?),
            },
            Value::String(text) => visitor.visit_str(text),
            Value::Array(items) => visitor.visit_seq(SeqDeserializer::new(items.iter().map(Self))),
            Value::Object(_) => visitor.visit_map(self.entries()?),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Visited<'de, V> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], into: V) -> Visited<'de, V> {
        into.visit_map(self.entries()?)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], into: V) -> Visited<'de, V> {
        match self.0.as_str() {
            Some(word) => into.visit_enum(word.into_deserializer()),
            None => into.visit_enum(MapAccessDeserializer::new(self.entries()?)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Visited<'de, V> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        seq tuple tuple_struct map identifier ignored_any
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::{copies::Copies, keys::KeySpace, names::NodeId, problem::Problem};

    use super::*;

    #[test]
    fn what_was_written_is_read_back_exactly() {
        let refused: Result<(), Problem> = Err(Problem::invalid("name", "No."));
        let kinds = (KeySpace::Bucket("shop".to_owned()), Copies::ON_EVERY_NODE, NodeId(-1));
        let sent = (vec![Some(u64::MAX), None], [0.25, 3.0], vec![Ok(()), refused], kinds);
        assert_eq!(read(&serde_json::to_value(&sent).unwrap()), Some(sent));
        assert_eq!(read::<Problem>(&serde_json::json!({"kind": "new", "message": ""})), None);
    }
}
