//! YAML or JSON as a tree that knows its lines. Values refer to each other by index, so an alias
//! costs nothing and no depth of nesting recurses.

use std::collections::HashMap;

use memdeck_model::problem::Problem;
use yaml_rust2::parser::{Event, Parser};

use crate::rows::fault;

pub(crate) enum TreeShape {
    Text(String),
    List(Vec<usize>),
    /// Keys and values in turn.
    Map(Vec<usize>),
}

pub(crate) struct TreeValue {
    pub line: u32,
    pub shape: TreeShape,
    /// The key that it stands under.
    key: Option<usize>,
}

pub(crate) struct Tree {
    /// In the order of the file.
    pub values: Vec<TreeValue>,
    pub is_json: bool,
}

impl Tree {
    pub fn parse(text: &str, is_json: bool) -> Result<Self, Problem> {
        let mut values: Vec<TreeValue> = Vec::new();
        let (mut open, mut anchors) = (Vec::<usize>::new(), HashMap::<usize, usize>::new());
        let mut parser = Parser::new_from_str(text);
        loop {
            let (event, mark) = parser.next_token().map_err(|error| {
                let language = if is_json { "JSON" } else { "YAML" };
                let message = format!("This is not {language}: {}.", error.info());
                fault(error.marker().line() as u32, message)
            })?;
            let mut make = |shape: TreeShape, anchor: usize| {
                values.push(TreeValue { line: mark.line() as u32, shape, key: None });
                anchors.insert(anchor, values.len() - 1);
                values.len() - 1
            };
            let (index, opens) = match event {
                Event::Scalar(text, _, anchor, _) => (make(TreeShape::Text(text), anchor), false),
                Event::SequenceStart(anchor, _) => {
                    (make(TreeShape::List(Vec::new()), anchor), true)
                }
                Event::MappingStart(anchor, _) => (make(TreeShape::Map(Vec::new()), anchor), true),
                Event::Alias(anchor) => match anchors.get(&anchor) {
                    Some(index) => (*index, false),
                    None => return Err(fault(mark.line() as u32, "This alias has no anchor.")),
                },
                Event::SequenceEnd | Event::MappingEnd => {
                    open.pop();
                    continue;
                }
                Event::StreamEnd => return Ok(Self { values, is_json }),
                _ => continue,
            };
            let mut key = None;
            if let Some(TreeShape::List(items) | TreeShape::Map(items)) =
                open.last().map(|parent| &mut values[*parent].shape)
            {
                key = items.last().copied().filter(|_| items.len() % 2 == 1);
                items.push(index);
            }
            if opens {
                values[index].key = key;
                open.push(index);
            }
        }
    }

    /// The values that `map` has under `key`, in any letter case.
    pub fn fields<'a>(
        &'a self,
        map: &'a TreeValue,
        key: &'a str,
    ) -> impl Iterator<Item = &'a TreeValue> {
        let entries: &[usize] =
            if let TreeShape::Map(entries) = &map.shape { entries } else { &[] };
        let is_key = move |name: &str| name.trim().eq_ignore_ascii_case(key);
        (entries.chunks_exact(2))
            .filter(move |entry| self.values[entry[0]].text().is_some_and(is_key))
            .map(|entry| &self.values[entry[1]])
    }

    pub fn text_of<'a>(&'a self, map: &'a TreeValue, key: &'a str) -> Option<&'a str> {
        self.fields(map, key).next()?.text()
    }

    pub fn key_of(&self, value: &TreeValue) -> Option<&str> {
        self.values[value.key?].text()
    }
}

impl TreeValue {
    pub fn text(&self) -> Option<&str> {
        if let TreeShape::Text(text) = &self.shape { Some(text) } else { None }
    }
}
