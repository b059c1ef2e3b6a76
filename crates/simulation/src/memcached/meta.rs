//! The model's `mg`, `ms`, `md` and `ma`.

use super::items::{
    ItemTable, ModelItem, NOT_A_NUMBER, Precondition, WriteRefusal, argument, number, write_line,
};

/// The flags that the model knows.
const KNOWN_FLAGS: &[u8] = b"cfktuvCDFMT";

pub struct MetaCommand<'a> {
    /// The second letter of its name.
    pub verb: u8,
    pub key: &'a [u8],
    pub flags: &'a [&'a [u8]],
    pub value: &'a [u8],
}

impl MetaCommand<'_> {
    fn flag(&self, letter: u8) -> Option<&[u8]> {
        self.flags.iter().find_map(|flag| flag.strip_prefix(&[letter]))
    }

    pub fn run(&self, items: &mut ItemTable, now: u64, out: &mut Vec<u8>) {
        let Self { verb, key, value, .. } = *self;
        let needs: Precondition = match (verb, self.flag(b'M'), self.flag(b'C')) {
            (b's' | b'd', None | Some(b"S"), Some(cas)) => Precondition::Cas(argument(cas)),
            (b's', Some(b"E"), None) => Precondition::Absent,
            (_, None | Some(b"S" | b"I"), None) => Precondition::Any,
            _ => panic!("the model does not know this mode of m{}", verb as char),
        };
        for flag in self.flags {
            let is_known: bool =
                KNOWN_FLAGS.contains(&flag[0]) && (flag[0] != b'T' || verb == b's');
            assert!(is_known, "the model does not know the flag {}", flag.escape_ascii());
        }
        let outcome: Result<Option<ModelItem>, WriteRefusal> = match verb {
            b'g' => items.get(key, now).cloned().map(Some).ok_or(WriteRefusal::NotFound),
            b's' => {
                let Some(expiry) = self.flag(b'T').map_or(Some(0), number) else {
                    return write_line(&[b"CLIENT_ERROR bad token in command line format"], out);
                };
                let item = ModelItem::new(value, self.flag(b'F').map_or(0, argument), expiry, now);
                items.store(key, item, needs, now).map(Some)
            }
            b'd' => items.delete(key, needs, now).map(|()| None),
            _ => items.increment(key, self.flag(b'D').map_or(1, argument), now).map(Some),
        };
        let status: &str = match outcome {
            Ok(_) => "HD",
            Err(WriteRefusal::NotFound) if verb == b'g' => "EN",
            Err(WriteRefusal::NotFound) => "NF",
            Err(WriteRefusal::NotStored) => "NS",
            Err(WriteRefusal::Exists) => "EX",
            Err(WriteRefusal::NotANumber) => return write_line(&[NOT_A_NUMBER.as_bytes()], out),
        };
        self.reply(status, outcome.ok().flatten().as_ref(), now, out);
    }

    fn reply(&self, status: &str, item: Option<&ModelItem>, now: u64, out: &mut Vec<u8>) {
        let value = item.filter(|_| self.flag(b'v').is_some()).map(|item| &item.value);
        out.extend(value.map_or(status.to_owned(), |value| format!("VA {}", value.len())).bytes());
        for flag in self.flags {
            let returned: Vec<u8> = match (flag[0], item) {
                (b'k', _) => self.key.to_vec(),
                (b'c', Some(item)) => item.cas.to_string().into(),
                (b'c', None) if self.verb == b's' => "0".into(),
                (b'f', Some(item)) => item.flags.to_string().into(),
                (b't', Some(ModelItem { expires: Some(at), .. })) => (at - now).to_string().into(),
                (b't', Some(_)) => "-1".into(),
                _ => continue,
            };
            out.extend([b' ', flag[0]].iter().chain(&returned));
        }
        write_line(&[], out);
        if let Some(value) = value {
            write_line(&[value], out);
        }
    }
}
