//! Reads and checks the JSON that the console answers with.

use serde_json::{Value, json};

/// A value as the type that it must have.
pub trait Unwrapped {
    fn text(&self) -> &str;
    fn list(&self) -> &Vec<Value>;
}

impl Unwrapped for Value {
    #[track_caller]
    fn text(&self) -> &str {
        self.as_str().unwrap()
    }

    #[track_caller]
    fn list(&self) -> &Vec<Value> {
        self.as_array().unwrap()
    }
}

/// What a gateway that has no snapshot yet sends to `/gateway/follow`.
pub fn first_position(gateway: Value, leaving: bool) -> Value {
    json!({
        "gateway": gateway, "installation": "", "received": 0, "acknowledged": 0, "released": 0,
        "problems": [], "leaving": leaving,
    })
}

/// `object`, with `fields` added or replaced.
pub fn merged(mut object: Value, fields: Value) -> Value {
    object.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    object
}

/// Asserts that `object` has each field of `expected`, with just that value.
#[track_caller]
pub fn assert_fields(object: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&object[name], value, "{name} of {object}");
    }
}
