//! Keeps the cells of an exported file from running as formulas.

/// A spreadsheet runs a cell that begins like a formula, even in quotes, and one set for semicolons
/// begins a new cell after each of those. An apostrophe makes such a cell text.
pub fn defuse(cell: &str) -> String {
    let mut safe = String::with_capacity(cell.len());
    let mut at_start = true;
    for c in cell.chars() {
        if at_start && "=+-@＝＋－＠".contains(c) {
            safe.push('\'');
        }
        at_start = c == ';' || c.is_control() || (at_start && (c.is_whitespace() || c == '"'));
        safe.push(if c.is_control() { ' ' } else { c });
    }
    safe
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_cell_begins_like_a_formula() {
        for (cell, safe) in [
            ("=1+1", "'=1+1"),
            ("  -2", "  '-2"),
            ("\t@SUM(A1)", " '@SUM(A1)"),
            ("a;=1", "a;'=1"),
            ("a\r\n+1", "a  '+1"),
            ("＝1", "'＝1"),
            ("2026-01-01 a=b", "2026-01-01 a=b"),
        ] {
            assert_eq!(super::defuse(cell), safe);
        }
    }
}
