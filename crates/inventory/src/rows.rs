//! The nodes that a list holds, and the reading of their parts, in any format.

use memdeck_model::{address::NodeAddress, inventory::ImportFormat, problem::Problem};

/// The most rows in a list, repeated and bad ones included.
pub(crate) const MAX_ROWS: usize = 1000;

/// A node, as a list gives it.
#[derive(Clone, Debug, PartialEq)]
pub struct ListedNode {
    pub address: NodeAddress,
    /// Its host or path as it is written, since clients hash that spelling.
    pub typed_host: String,
    pub name: Option<String>,
    pub zone: Option<String>,
    pub weight: Option<i64>,
    pub tls: bool,
}

impl ListedNode {
    pub(crate) fn at(address: &str) -> Result<Self, String> {
        // The resolver would take a bare number for an IPv4 address.
        let host: &str = address.split(':').next().unwrap_or_default();
        if is_number(host) && address.matches(':').count() < 2 {
            return Err(format!("{} is a number, not a host.", quote(address)));
        }
        // The text is not repeated in the message: it could hold a password.
        let (text, address): (&str, NodeAddress) = (address, address.parse()?);
        let typed_host: String = match &address {
            NodeAddress::Unix { path } => path.clone(),
            NodeAddress::Tcp { host, .. } => {
                let text: &str = text.rsplit("://").next().unwrap_or(text).trim();
                let bracketed = text.strip_prefix('[').and_then(|rest| rest.split(']').next());
                let same = text.get(..host.len()).filter(|it| it.eq_ignore_ascii_case(host));
                bracketed.or(same).unwrap_or(host).to_owned()
            }
        };
        Ok(Self { address, typed_host, name: None, zone: None, weight: None, tls: false })
    }

    /// `address`, or twemproxy's `host:port:weight`.
    pub(crate) fn weighted(text: &str) -> Result<Self, String> {
        let has_port = |address: &str| {
            address.rsplit_once(':').is_some_and(|(host, port)| {
                is_number(port) && (host.ends_with(']') || !host.contains(':'))
            })
        };
        match text.rsplit_once(':') {
            Some((address, weight)) if has_port(address) || address.starts_with('/') => {
                Ok(Self { weight: Some(parse_weight(weight)?), ..Self::at(address)? })
            }
            _ => Self::at(text),
        }
    }
}

/// A node, or why what stands in its place is not one.
#[derive(Clone, Debug, PartialEq)]
pub struct ListedRow {
    pub line: u32,
    pub node: Result<ListedNode, String>,
}

/// How a pool of twemproxy's file places keys, with twemproxy's defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct ProxyHashing {
    pub hash: String,
    pub distribution: String,
    pub hash_tag: Option<String>,
    /// `auto_eject_hosts`.
    pub ejects_hosts: bool,
}

/// All that a list holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Inventory {
    pub format: ImportFormat,
    pub pools: Vec<String>,
    pub rows: Vec<ListedRow>,
    /// What was passed over, in sentences.
    pub notes: Vec<String>,
    /// Of the last pool that was read, if that is twemproxy's.
    pub hashing: Option<ProxyHashing>,
}

impl Inventory {
    pub(crate) fn new(format: ImportFormat) -> Self {
        Self { format, pools: Vec::new(), rows: Vec::new(), notes: Vec::new(), hashing: None }
    }

    pub(crate) fn push(
        &mut self,
        line: u32,
        node: Result<ListedNode, String>,
    ) -> Result<(), Problem> {
        if self.rows.len() == MAX_ROWS {
            return Err(fault(line, format!("A list has at most {MAX_ROWS} rows.")));
        }
        self.rows.push(ListedRow { line, node });
        Ok(())
    }
}

/// A problem that keeps the whole list from being read.
pub(crate) fn fault(line: u32, message: impl std::fmt::Display) -> Problem {
    Problem::invalid("text", format!("Line {line}: {message}"))
}

pub(crate) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(crate) fn is_comment(line: &str) -> bool {
    let line = line.trim_start();
    line.starts_with('#') || line.starts_with("//")
}

/// The head of `text`, for a message.
pub(crate) fn quote(text: &str) -> String {
    format!("“{}”", text.chars().filter(|c| !c.is_control()).take(40).collect::<String>())
}

/// Without the `.0` or `,00` that a spreadsheet adds. Three zeros could be thousands, and stay.
pub(crate) fn without_decimals(number: &str) -> &str {
    let whole = number.rsplit_once(['.', ',']).filter(|(_, zeros)| matches!(*zeros, "0" | "00"));
    whole.map_or(number, |(whole, _)| whole)
}

pub(crate) fn parse_weight(text: &str) -> Result<i64, String> {
    // A spreadsheet's `2E+00`. With a higher power, digits may have been rounded away.
    (without_decimals(text.strip_suffix("E+00").unwrap_or(text)).parse())
        .map_err(|_| format!("The weight {} is not a plain whole number, such as 2.", quote(text)))
}
