//! Where a stream stands, in terms that a decoder of another version can go on from.

use super::step::{DecodeState, Decoder, KeyList};

/// The stream goes on at the start of a request, or in something that is being thrown away.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct StreamPosition {
    /// None before its first byte.
    pub is_binary: Option<bool>,
    /// So many bytes of a refused value are still to come.
    pub skip_bytes: usize,
    /// Whether the rest of a refused line is.
    pub skip_line: bool,
}

impl Decoder {
    /// Gives its position, and the bytes to put before those that it has not consumed. They make
    /// the rest of a line of keys a command of its own, whose reply is the rest of the line's.
    pub fn position(self) -> (StreamPosition, String) {
        let mut position = StreamPosition { is_binary: self.binary, ..StreamPosition::default() };
        let mut command = String::new();
        match self.state {
            DecodeState::Start | DecodeState::MidLine(_) | DecodeState::MidValue(_) => {}
            DecodeState::Skipping(left) => position.skip_bytes = left,
            DecodeState::SkippingLine => position.skip_line = true,
            DecodeState::Keys(KeyList { cas, touch, .. }) => {
                let plural: &str = if cas { "s" } else { "" };
                command = match touch {
                    Some(ttl) => format!("gat{plural} {ttl} "),
                    None => format!("get{plural} "),
                };
            }
        }
        (position, command)
    }

    pub fn at(position: StreamPosition) -> Self {
        let state = match position {
            StreamPosition { skip_line: true, .. } => DecodeState::SkippingLine,
            StreamPosition { skip_bytes: 0, .. } => DecodeState::Start,
            StreamPosition { skip_bytes, .. } => DecodeState::Skipping(skip_bytes),
        };
        Self { binary: position.is_binary, state }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests in `stream`, when it comes in pieces and a new decoder takes each step.
    fn requests(stream: &[u8], piece: usize, is_replaced: bool) -> Vec<String> {
        let (mut decoder, mut input, mut found) = (Decoder::default(), Vec::new(), Vec::new());
        for bytes in stream.chunks(piece) {
            input.extend(bytes);
            loop {
                let mut key = [0; _];
                let step = decoder.step(&input, 8, &mut key);
                found.extend(step.request.map(|request| format!("{request:?}")));
                let consumed = step.consumed;
                decoder = step.next;
                input.drain(..consumed);
                if is_replaced {
                    let (position, command) = decoder.position();
                    decoder = Decoder::at(position);
                    input.splice(..0, command.into_bytes());
                }
                if consumed == 0 {
                    break;
                }
            }
        }
        found
    }

    #[test]
    fn a_new_decoder_finds_the_same_requests_wherever_it_takes_over() {
        let stream = b"get a  b c \r\ngats -1 d e\ngat 60 f g\r\nset k 0 0 2\r\nhi\r\n\
            set big 0 0 9\r\nget x\r\nyz\r\n\x80\r\ngets h i\0 j\r\nmn\r\n";
        let expected = requests(stream, stream.len(), false);
        assert_eq!(expected.len(), 13, "{expected:#?}");
        for piece in 1..=stream.len() {
            assert_eq!(requests(stream, piece, true), expected, "in pieces of {piece}");
        }
    }
}
