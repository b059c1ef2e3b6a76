//! A table with a header: CSV with any of the usual separators, or columns apart by spaces.

use std::net::IpAddr;

use csv::{ReaderBuilder, StringRecord};
use memdeck_model::{address::NodeAddress, inventory::ImportFormat, problem::Problem};

use crate::{
    list,
    rows::{
        Inventory, ListedNode, fault, is_comment, is_number, parse_weight, quote, without_decimals,
    },
};

const SEPARATORS: [u8; 5] = *b",;\t| ";
/// How many lines of titles may stand above the header, apart from comments.
const MAX_TITLE_LINES: usize = 30;
/// A last row of ours, which no tidy text holds. A quote that is never closed swallows it.
const END: &str = "\0";

#[derive(Clone, Copy, PartialEq)]
enum TableColumn {
    Address,
    Host,
    Port,
    Name,
    Zone,
    Weight,
}

impl TableColumn {
    fn named(heading: &str) -> Option<Self> {
        // Such as `[host]` or `'HOST': ''` in a settings file.
        if heading.contains(['=', '[', '{', '"', '\'']) {
            return None;
        }
        let letters: String = heading.chars().filter(|c| c.is_alphanumeric()).collect();
        Some(match letters.to_lowercase().as_str() {
            "address" => Self::Address,
            "host" | "hostname" | "ip" | "ipaddress" => Self::Host,
            "port" => Self::Port,
            "name" => Self::Name,
            "zone" | "availabilityzone" => Self::Zone,
            "weight" => Self::Weight,
            _ => return None,
        })
    }
}

pub(crate) struct TableHeader {
    line: u32,
    separator: u8,
    headings: Vec<String>,
    columns: Vec<Option<TableColumn>>,
}

impl TableHeader {
    fn parse(line: u32, content: &str, separator: u8) -> Option<Self> {
        let content = squeeze(content, separator, &mut false);
        let record = reader(&content, separator, None).records().next()?.ok()?;
        let headings: Vec<String> = record.iter().map(|cell| clean(cell).to_owned()).collect();
        let columns: Vec<Option<TableColumn>> =
            headings.iter().map(|text| TableColumn::named(text)).collect();
        let locates =
            [TableColumn::Address, TableColumn::Host].iter().any(|c| columns.contains(&Some(*c)));
        // Any title with the word "host" in it would pass otherwise.
        let plausible = separator != b' ' || !columns.contains(&None);
        (locates && plausible).then_some(Self { line, separator, headings, columns })
    }

    fn cell<'a>(&self, cells: &[&'a str], column: TableColumn) -> Option<&'a str> {
        let is_blank = |cell: &str| {
            ["", "-", "n/a", "#n/a", "null"].iter().any(|blank| cell.eq_ignore_ascii_case(blank))
        };
        let mut own = self.columns.iter().zip(cells).filter(|(found, _)| **found == Some(column));
        own.find_map(|(_, cell)| (!is_blank(cell)).then_some(*cell))
    }

    fn node(&self, cells: &[&str]) -> Result<ListedNode, String> {
        if cells.iter().skip(self.columns.len()).any(|cell| !cell.is_empty()) {
            return Err("It has more cells than the header. Put quotes around a cell that holds \
                        the separator."
                .to_owned());
        }
        let cell = |column: TableColumn| self.cell(cells, column);
        let given =
            cell(TableColumn::Address).or(cell(TableColumn::Host)).ok_or("It has no address.")?;
        if ["total", "totals", "sum"].iter().any(|word| given.eq_ignore_ascii_case(word)) {
            return Err("It reads as a row of totals. Take it out.".to_owned());
        }
        let mut node = ListedNode::at(given)?;
        if let Some(wanted) = cell(TableColumn::Port).map(parse_port).transpose()?
            && let NodeAddress::Tcp { host, port } = &mut node.address
        {
            let names_port = given.ends_with(&format!(":{port}")) && given != host;
            if names_port && *port != wanted {
                return Err(format!("It gives two ports, {port} and {wanted}."));
            }
            *port = wanted;
        }
        Ok(ListedNode {
            name: cell(TableColumn::Name).map(str::to_owned),
            zone: cell(TableColumn::Zone).map(str::to_owned),
            weight: cell(TableColumn::Weight).map(parse_weight).transpose()?,
            ..node
        })
    }

    /// A record's cells, without a comment at the end of its line.
    fn cells<'a>(&self, record: &'a StringRecord) -> Vec<&'a str> {
        let mut cells: Vec<&str> = Vec::new();
        for (index, cell) in record.iter().enumerate() {
            let is_last = index + 1 >= self.columns.len();
            if index >= self.columns.len() && is_comment(cell) {
                break;
            }
            let before_comment = cell.split_once(" # ").filter(|_| is_last).map(|(cell, _)| cell);
            cells.push(clean(before_comment.unwrap_or(cell)));
            if before_comment.is_some() {
                break;
            }
        }
        cells
    }
}

/// The line near the top that names the most columns, if one names an address or a host.
pub(crate) fn find_header(text: &str) -> Option<TableHeader> {
    let lines =
        (1..).zip(text.lines()).filter(|(_, content)| list::words(content).next().is_some());
    (lines.take(MAX_TITLE_LINES + 1))
        .flat_map(|(line, content)| SEPARATORS.map(|gap| TableHeader::parse(line, content, gap)))
        .flatten()
        .min_by_key(|header| std::cmp::Reverse(header.columns.iter().flatten().count()))
}

pub(crate) fn read(text: &str, header: &TableHeader) -> Result<Inventory, Problem> {
    let mut inventory = Inventory::new(ImportFormat::Csv);
    let mut unused: Vec<String> = Vec::new();
    for (index, (heading, column)) in header.headings.iter().zip(&header.columns).enumerate() {
        if column.is_none() {
            unused.extend((!heading.is_empty() && unused.len() < 20).then(|| quote(heading)));
        } else if header.headings[..index].iter().any(|seen| seen.eq_ignore_ascii_case(heading)) {
            return Err(fault(header.line, format!("Two columns are named {}.", quote(heading))));
        }
    }
    if !unused.is_empty() {
        inventory.notes.push(format!("These columns are not used: {}.", unused.join(", ")));
    }

    let mut lines = text.lines();
    for (line, title) in (1..).zip(lines.by_ref().take(header.line as usize)) {
        let is_node = |word: &str| {
            word.parse::<IpAddr>().is_ok() || (word.contains(':') && ListedNode::at(word).is_ok())
        };
        if line < header.line && list::words(title).next().is_some_and(is_node) {
            inventory.push(line, Err("It stands above the header. Move it below.".to_owned()))?;
        }
    }
    let mut quoted = false;
    let body: Vec<String> =
        lines.chain([END]).map(|line| squeeze(line, header.separator, &mut quoted)).collect();
    let joined = body.join("\n");
    for record in reader(&joined, header.separator, Some(b'#')).records() {
        let record = record.map_err(|error| fault(header.line, error))?;
        // A record's position is before the blank lines and comments that the reader passed over.
        let from = record.position().map_or(0, |position| position.line() as usize - 1);
        let passed = body.iter().skip(from).take_while(|l| l.is_empty() || l.starts_with('#'));
        let line = header.line + (from + passed.count()) as u32 + 1;
        if record.iter().eq([END]) {
            break;
        }
        if record.iter().any(|cell| cell.contains(END)) {
            return Err(fault(line, "A quote opens here, and is never closed."));
        }
        let cells = header.cells(&record);
        let is_ruling = cells.iter().all(|cell| cell.chars().all(|c| "-=:+".contains(c)));
        let is_remark = cells.first().is_some_and(|cell| is_comment(cell));
        if !is_ruling && !is_remark && cells != header.headings {
            inventory.push(line, header.node(&cells))?;
        }
    }
    Ok(inventory)
}

fn reader(text: &str, separator: u8, comment: Option<u8>) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(separator).comment(comment);
    builder.from_reader(text.as_bytes())
}

/// Makes one separator of the padding between aligned columns, and takes the padding from before a
/// quote, which would keep the reader from seeing it as one. `quoted` says whether a cell goes on
/// from the line before.
fn squeeze(line: &str, separator: u8, quoted: &mut bool) -> String {
    let separator = char::from(separator);
    if separator == ' ' {
        return line.split_whitespace().collect::<Vec<&str>>().join(" ");
    }
    if !*quoted && line.starts_with('#') {
        return line.to_owned();
    }
    let cells = line.split(separator).map(|cell| {
        let opens = !*quoted && cell.trim_start().starts_with('"');
        *quoted ^= (opens || *quoted) && cell.matches('"').count() % 2 == 1;
        if opens { cell.trim_start() } else { cell }
    });
    cells.collect::<Vec<&str>>().join(&separator.to_string())
}

/// Without padding, and without the marks that keep a spreadsheet from reading text as a number.
fn clean(cell: &str) -> &str {
    let cell = cell.trim();
    let within = |open: &str, close: char| cell.strip_prefix(open)?.strip_suffix(close);
    (within("=\"", '"').or_else(|| within("'", '\'')))
        .or_else(|| cell.strip_prefix('\'').filter(|number| is_number(number)))
        .unwrap_or(cell)
}

/// A spreadsheet may have set the thousands apart, as in `11,211` or `11.211`.
fn parse_port(text: &str) -> Result<u16, String> {
    let digits = match without_decimals(text).split_once([',', '.', ' ', '\'', '’']) {
        Some((thousands, rest)) if rest.len() == 3 => format!("{thousands}{rest}"),
        _ => without_decimals(text).to_owned(),
    };
    (digits.parse().ok().filter(|port| *port != 0))
        .ok_or_else(|| format!("The port {} is not a number from 1 to 65535.", quote(text)))
}
