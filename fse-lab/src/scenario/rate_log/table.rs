//! Finds the columns of time and rate in a CSV file.

use std::cmp::Reverse;

use super::headings::{is_rate, is_time, may_be_time};

pub(super) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many rows are searched for the header.
const MAX_TITLE_ROWS: usize = 50;

/// A line of the file, and what is wrong with it.
pub(super) type Failure = (usize, String);
/// A line of the file, and its cells.
type Row = (usize, Vec<String>);

pub(super) struct Column {
    /// The header's line.
    pub(super) line: usize,
    /// With the unit, if that has a row of its own.
    pub(super) heading: String,
    /// Each cell's line and text.
    pub(super) cells: Vec<(usize, String)>,
}

impl Column {
    /// An error that names a cell, and then says `why`.
    pub(super) fn fail(&self, row: usize, why: &str) -> Failure {
        let (line, cell) = &self.cells[row];
        (*line, format!("\"{cell:.40}\" under \"{:.60}\" {why}", self.heading))
    }
}

/// The column of times, and that of rates.
pub(super) fn read(text: &str) -> Result<[Column; 2], Failure> {
    for is_time in [is_time, may_be_time] {
        let tables = DELIMITERS.into_iter().filter_map(|delimiter| {
            let mut rows = rows(text, delimiter);
            let header = rows.by_ref().take(MAX_TITLE_ROWS).find(|(_, names)| {
                names.iter().any(|it| is_time(it)) && names.iter().any(|it| is_rate(it))
            });
            Some((header?, rows))
        });
        // Titles and headings have commas of their own, so the later line and delimiter win.
        if let Some((header, rows)) = tables.max_by_key(|((line, _), _)| *line) {
            let rows: Vec<_> = rows.filter(|row| row.1 != header.1 && is_data(&row.1)).collect();
            let unclosed = text.matches('"').count() % 2 == 1;
            return match rows.iter().find(|(_, cells)| unclosed && cells.concat().contains('\n')) {
                Some(&(line, _)) => Err((line, "a quote on this line is not closed".to_owned())),
                None => columns(&header, &rows, is_time),
            };
        }
    }
    Err(missing_header(text))
}

/// Says which column the likeliest header lacks.
fn missing_header(text: &str) -> Failure {
    let has_time = |names: &[String]| names.iter().any(|it| is_time(it) || may_be_time(it));
    let rows = DELIMITERS.into_iter().flat_map(|it| rows(text, it).take(MAX_TITLE_ROWS));
    let half_named = rows.filter(|(_, names)| {
        names.len() > 1 && (has_time(names) || names.iter().any(|it| is_rate(it)))
    });
    let (line, what) = match half_named.min_by_key(|(line, names)| (Reverse(names.len()), *line)) {
        Some((line, names)) if has_time(&names) => {
            (line, "no heading here names a rate in bits (not bytes) per second")
        }
        Some((line, _)) => (line, "no heading here names the time"),
        None => (1, "no line names a column of times and one of rates"),
    };
    (line, format!("{what}: a log needs a header such as \"time (s),rate (Mbit/s)\""))
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).trim(csv::Trim::All);
    builder.from_reader(text.as_bytes()).into_records().flatten().map(|row| {
        // The reader's position is before any blank lines that it has skipped.
        let line = row.position().map_or(1, |at| {
            let rest = text.bytes().skip(at.byte() as usize);
            at.line() as usize + rest.take_while(|&byte| byte == b'\n').count()
        });
        (line, row.iter().map(|cell| cell.trim_matches('"').to_owned()).collect())
    })
}

/// Whether a row is neither empty nor a comment.
fn is_data(cells: &[String]) -> bool {
    let filled = cells.iter().filter(|it| !it.is_empty()).count();
    cells[0].strip_prefix('#').map_or(filled > 0, |rest| {
        // A spreadsheet's errors start as comments do: #DIV/0!, #N/A, #WERT!, ####.
        (filled > 1 || (cells.len() > 1 && rest.contains(['!', '?', '/'])))
            && rest.starts_with(|c: char| c.is_uppercase() || "#¡¿".contains(c))
            && !rest.contains(|c: char| c.is_lowercase() || c.is_whitespace())
    })
}

fn columns(
    (line, names): &Row,
    rows: &[Row],
    is_time: fn(&str) -> bool,
) -> Result<[Column; 2], Failure> {
    let place = |what: &str, test: fn(&str) -> bool| {
        let found: Vec<_> = (0..names.len()).filter(|&at| test(&names[at])).collect();
        let all: Vec<_> = found.iter().map(|&at| format!("{:.40}", names[at])).take(5).collect();
        let one = <[_; 1]>::try_from(found).map(|[one]| one);
        one.map_err(|_| (*line, format!("{all:?} could each be the {what}: keep only one")))
    };
    let places = [place("time", is_time)?, place("rate", is_rate)?];
    let cell = |(_, cells): &Row, at: usize| cells.get(at).cloned().unwrap_or_default();

    // A comma within a number, in a file that commas part, moves the rest of the row along.
    let is_split = |row: &&Row| {
        let last = places[0].max(places[1]);
        row.1.iter().skip(names.len()).any(|it| !it.is_empty())
            && !cell(row, last).contains('.')
            && cell(row, last + 1).starts_with(char::is_numeric)
    };
    if let Some((line, _)) = rows.iter().find(is_split) {
        let why = "this row has more cells than the header: if a number has a comma, quote it";
        return Err((*line, why.to_owned()));
    }
    let has_data = |row, at| cell(row, at).contains(|c: char| c.is_numeric() || c == '#');
    let units = rows.first().filter(|&row| !places.iter().any(|&at| has_data(row, at)));
    let rows = &rows[units.iter().len()..];
    let [mut time, rate] = places.map(|at| Column {
        line: *line,
        heading: match units.map(|row| cell(row, at)).filter(|unit| !unit.is_empty()) {
            Some(unit) => format!("{} ({unit})", names[at]),
            None => names[at].clone(),
        },
        cells: rows.iter().map(|row| (row.0, cell(row, at))).collect(),
    });
    // A time of day may have its date in another column.
    if let Some(at) = names.iter().position(|name| name.eq_ignore_ascii_case("date")) {
        for (row, (_, time)) in rows.iter().zip(&mut time.cells) {
            if matches!(time.find(':'), Some(1 | 2)) {
                *time = format!("{} {time}", cell(row, at));
            }
        }
    }
    Ok([time, rate])
}
