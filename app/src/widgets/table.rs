//! Tables that sort, filter and page by the URL, and whose rows update in place.

use std::{cmp::Ordering, sync::Arc};

use super::{context::AppContext, controls::search_box, layout::text};
use crate::{live::Live, prelude::*};

pub const ROWS_ON_A_PAGE: usize = 25;

type Compare<T> = Arc<dyn Fn(&T, &T) -> Ordering + Send + Sync>;

/// One column of rows of `T`.
pub struct Column<T: Reactive> {
    title: &'static str,
    class: String,
    cell: Arc<dyn Fn(Memo<T>) -> AnyView + Send + Sync>,
    compare: Option<Compare<T>>,
    offered: bool,
}

impl<T: Reactive> Column<T> {
    /// `cell` is called once for a row, which then changes under it.
    pub fn new(title: &'static str, cell: impl Fn(Memo<T>) -> AnyView + Reactive) -> Self {
        Self { title, class: String::new(), cell: Arc::new(cell), compare: None, offered: true }
    }

    /// Text that does not sort.
    pub fn shown(title: &'static str, read: impl Fn(&T) -> String + Copy + Reactive) -> Self {
        Self::new(title, move |row| text(move || row.with(read)))
    }

    pub fn text(title: &'static str, read: fn(&T) -> String) -> Self {
        Self::shown(title, read).by_text(read)
    }

    /// A figure that may be unknown.
    pub fn number(
        title: &'static str,
        read: impl Fn(&T) -> Option<f64> + Copy + Reactive,
        show: fn(f64) -> String,
    ) -> Self {
        Self::shown(title, move |row| or_unknown(read(row), show)).by_number(read).class("number")
    }

    /// The buttons at the end of a row, for users who have the permission that any of them `needs`.
    pub fn actions(needs: Permission, view: impl Fn(Memo<T>) -> Vec<AnyView> + Reactive) -> Self {
        let column = Self::new("Actions", move |row| view(row).into_any()).class("actions");
        Self { offered: AppContext::current().may(needs), ..column }
    }

    pub fn by_text(self, read: fn(&T) -> String) -> Self {
        Self { compare: Some(Arc::new(move |a, b| naturally(&read(a), &read(b)))), ..self }
    }

    /// Sorts by a figure, with the unknown below all others.
    pub fn by_number(self, read: impl Fn(&T) -> Option<f64> + Reactive) -> Self {
        let key = move |row: &T| read(row).unwrap_or(f64::NEG_INFINITY);
        Self { compare: Some(Arc::new(move |a, b| key(a).total_cmp(&key(b)))), ..self }
    }

    /// Leaves the column out on a narrow screen.
    pub fn optional(self) -> Self {
        self.class("optional")
    }

    pub fn class(self, class: &str) -> Self {
        Self { class: format!("{} {class}", self.class), ..self }
    }

    /// Its word in the `sort` parameter.
    fn key(&self) -> String {
        self.title.to_ascii_lowercase().replace(' ', "_")
    }
}

/// Of figures the largest are wanted first, and of times the newest.
fn descends(class: &str) -> bool {
    ["number", "wide", "time"].iter().any(|kind| class.contains(kind))
}

/// Orders `cache-2` before `cache-10`, in any letter case.
fn naturally(a: &str, b: &str) -> Ordering {
    let key = |text: &str| {
        let stem = text.trim_end_matches(|c: char| c.is_ascii_digit());
        (stem.to_ascii_lowercase(), text[stem.len()..].parse::<u64>().ok())
    };
    key(a).cmp(&key(b))
}

/// A table. A page has at most one that is [`Table::browsable`], as they share parameters.
pub struct Table<T: Reactive> {
    /// What its rows are, in the plural.
    pub noun: &'static str,
    pub rows: Memo<Vec<T>>,
    /// Tells a row from all others, for as long as it exists.
    pub id: fn(&T) -> String,
    pub columns: Vec<Column<T>>,
}

impl<T: Clone + PartialEq + Reactive> Table<T> {
    /// All rows, in the order given.
    pub fn plain(self) -> AnyView {
        let rows = self.rows;
        self.grid(None, rows)
    }

    /// With a filter on the text that `words` gives, sorting and pages. `empty` stands in for
    /// the table while it has no rows.
    pub fn browsable(self, words: fn(&T) -> String, empty: AnyView) -> AnyView {
        let app = AppContext::current();
        let Self { noun, rows, .. } = self;
        let orders: Vec<(String, Compare<T>)> = (self.columns.iter())
            .filter_map(|column| Some((column.key(), column.compare.clone()?)))
            .collect();
        let sort = self.sort();
        let matching = memo(move || {
            let wanted = app.param("q").trim().to_lowercase();
            let mut rows = rows.get();
            rows.retain(|row| words(row).to_lowercase().contains(&wanted));
            let sort = sort.get();
            let (key, descending) = sort.strip_prefix('-').map_or((&*sort, false), |it| (it, true));
            if let Some((_, compare)) = orders.iter().find(|(known, _)| known == key) {
                rows = sorted(&rows, |a, b| if descending { compare(b, a) } else { compare(a, b) });
            }
            rows
        });
        let total = memo(move || matching.read().len());
        let page = page_among(total);
        let shown = memo(move || {
            let skipped = (page.get() - 1) * ROWS_ON_A_PAGE;
            matching.read().iter().skip(skipped).take(ROWS_ON_A_PAGE).cloned().collect()
        });
        let none = memo(move || rows.read().is_empty());
        with_filter_and_pager(noun, self.grid(Some(sort), shown), empty, none, total)
    }

    /// The same for rows that the server has filtered, sorted and paged.
    pub fn served(self, matches: Live<usize>, empty: AnyView) -> AnyView {
        let total = matches.part(|count| **count);
        let none = matches.part(|count| **count == 0 && count.route.get("q").is_none());
        let (noun, rows, sort) = (self.noun, self.rows, self.sort());
        with_filter_and_pager(noun, self.grid(Some(sort), rows), empty, none, total)
    }

    /// The order that the URL asks for, or else that of the first column that has one.
    fn sort(&self) -> Memo<String> {
        let app = AppContext::current();
        let first = self.columns.iter().find(|column| column.compare.is_some());
        let first = first.map_or_else(String::new, |column| {
            format!("{}{}", if descends(&column.class) { "-" } else { "" }, column.key())
        });
        memo(move || app.route.read().get("sort").unwrap_or(&first).to_owned())
    }

    fn grid(mut self, sort: Option<Memo<String>>, shown: Memo<Vec<T>>) -> AnyView {
        self.columns.retain(|column| column.offered);
        let headings = self.columns.iter().map(|column| {
            let key = column.compare.as_ref().map(|_| column.key());
            heading(column.title, &column.class, key.zip(sort))
        });
        let headings = headings.collect();
        let columns = self.columns;
        let row = move |row: Memo<T>| {
            let cells = columns.iter().map(|it| cell(it.title, &it.class, (it.cell)(row)));
            row_element(cells.collect())
        };
        table_element(self.noun, headings, each_live(shown, self.id, row))
    }
}

/// The page that the URL asks for, if there are rows enough.
fn page_among(total: Memo<usize>) -> Memo<usize> {
    let app = AppContext::current();
    memo(move || {
        let last = total.get().div_ceil(ROWS_ON_A_PAGE).max(1);
        app.param("page").parse().unwrap_or(1).clamp(1, last)
    })
}

/// On a narrow screen a row with buttons becomes a card, where each cell shows its own title.
fn cell(title: &'static str, class: &str, content: AnyView) -> AnyView {
    any_view! { <td class=class.trim().to_owned() data-title=title>{content}</td> }
}

fn row_element(cells: Vec<AnyView>) -> AnyView {
    any_view! { <tr>{cells}</tr> }
}

fn table_element(noun: &'static str, headings: Vec<AnyView>, body: AnyView) -> AnyView {
    any_view! {
        <div class="table">
            <table aria-label=noun>
                <thead><tr>{headings}</tr></thead>
                <tbody>{body}</tbody>
            </table>
        </div>
    }
}

fn heading(title: &'static str, class: &str, sorting: Option<(String, Memo<String>)>) -> AnyView {
    let class = class.trim().to_owned();
    let Some((ascending, sort)) = sorting else {
        return any_view! { <th scope="col" class=class><span>{title}</span></th> };
    };
    let app = AppContext::current();
    let descending = format!("-{ascending}");
    let (first, second) = match descends(&class) {
        true => (descending.clone(), ascending.clone()),
        false => (ascending.clone(), descending.clone()),
    };
    let href = move || {
        let next = if sort.get() == first { &second } else { &first };
        app.route.get().with("sort", next).with("page", "").href()
    };
    let direction = move || match sort.get() {
        sort if sort == ascending => Some("ascending"),
        sort if sort == descending => Some("descending"),
        _ => None,
    };
    any_view! {
        <th scope="col" class=class aria-sort=direction><a href=href data-noscroll="">{title}</a></th>
    }
}

fn with_filter_and_pager(
    noun: &'static str,
    grid: AnyView,
    empty: AnyView,
    none: Memo<bool>,
    total: Memo<usize>,
) -> AnyView {
    any_view! {
        <div hidden=move || !none.get()>{empty}</div>
        <div hidden=none>
            <div class="toolbar">{search_box(format!("Filter {noun}"), "q")}</div>
            {grid}
            <p class="nothing" hidden=move || total.get() != 0>
                {format!("No {noun} match this filter.")}
            </p>
            {pager(total)}
        </div>
    }
}

/// Links through `total` rows, of which one page is shown.
pub fn pager(total: Memo<usize>) -> AnyView {
    let page = page_among(total);
    let app = AppContext::current();
    let position = move || {
        let (total, end) = (total.get(), page.get() * ROWS_ON_A_PAGE);
        format!("{}–{} of {total}", end - ROWS_ON_A_PAGE + 1, end.min(total))
    };
    let link = move |to: usize| {
        let exists = to >= 1 && (to - 1) * ROWS_ON_A_PAGE < total.get();
        exists.then(|| app.href_with("page", &to.to_string()))
    };
    any_view! {
        <nav class="pager" aria-label="Pages" hidden=move || total.get().le(&ROWS_ON_A_PAGE)>
            <span class="muted">{dynamic(position)}</span>
            <a class="button" data-noscroll="" href=move || link(page.get() - 1)>"Previous"</a>
            <a class="button" data-noscroll="" href=move || link(page.get() + 1)>"Next"</a>
        </nav>
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_by_their_numbers() {
        let mut names = ["cache-10", "Db", "cache-2", "Cache-1", "cache-"];
        names.sort_by(|a, b| naturally(a, b));
        assert_eq!(names, ["cache-", "Cache-1", "cache-2", "cache-10", "Db"]);
    }
}
