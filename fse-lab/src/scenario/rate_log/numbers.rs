//! Numbers with a decimal point or comma, and with any mark between their thousands.

use super::table::{Column, Failure};

/// A column's values, which `convert` makes from each number and the unit in its cell.
///
/// If the column does not show what its points mean, `1.200` is 1.2 only where that gives a likely
/// value. `least_likely` is the bound, given the largest value that has no point.
pub(super) fn read(
    column: &Column,
    convert: impl Fn(f64, &str) -> Result<f64, String>,
    least_likely: impl Fn(f64) -> f64,
) -> Result<Vec<f64>, Failure> {
    let cells = || column.cells.iter().map(|(_, cell)| cell.as_str());
    let mark = cells().find_map(decimal_mark);
    let ambiguous = |row| {
        column.fail(row, "is ambiguous: write thousands as 1200, and decimals as 1.2 or 1.2000")
    };
    let values = cells().enumerate().map(|(row, cell)| {
        let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
        if mark.is_none() && digits.contains(',') {
            return Err(ambiguous(row));
        }
        let number = number(digits.trim(), mark.unwrap_or('.'));
        let value = number.and_then(|number| convert(number, &cell[digits.len()..]));
        value.map_err(|why| column.fail(row, &why))
    });
    let values: Vec<_> = values.collect::<Result<_, _>>()?;
    let whole = cells().zip(&values).filter(|(cell, _)| !cell.contains('.'));
    let least = least_likely(whole.map(|(_, &value)| value).fold(0.0, f64::max));
    let unlikely =
        |(cell, &value): (&str, &f64)| mark.is_none() && cell.contains('.') && value < least;
    let row = cells().zip(&values).position(unlikely);
    row.map_or(Ok(values), |row| Err(ambiguous(row)))
}

/// The decimal mark that a cell shows its column to have. `1,200` and `1.200` show none.
fn decimal_mark(cell: &str) -> Option<char> {
    let at = cell.rfind([',', '.'])?;
    let (before, mark, after) = (&cell[..at], char::from(cell.as_bytes()[at]), &cell[at + 1..]);
    if before.contains(mark) {
        return Some(if mark == ',' { '.' } else { ',' });
    }
    let could_be_thousands =
        is_grouped(&[before, after.trim_end_matches(|c: char| !c.is_numeric())]);
    (!could_be_thousands).then_some(mark)
}

/// Whether these are the thousands of one number, from the highest down.
fn is_grouped(groups: &[&str]) -> bool {
    let [first, .., last] = groups else { return true };
    (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && last.len() == 3
        && groups.concat().bytes().all(|byte| byte.is_ascii_digit())
}

fn number(text: &str, mark: char) -> Result<f64, String> {
    let (whole, fraction) = text.split_at(text.find(mark).unwrap_or(text.len()));
    let groups: Vec<_> = whole.split(|c: char| c.is_whitespace() || ",.'’".contains(c)).collect();
    let number = (groups.concat() + &fraction.replacen(mark, ".", 1)).parse().ok();
    match number.filter(|it: &f64| it.is_finite() && *it >= 0.0) {
        Some(number) if is_grouped(&groups) => Ok(number),
        Some(_) => Err(format!("is not a number in a column whose decimal mark is '{mark}'")),
        None => Err("is not a number of 0 or more".to_owned()),
    }
}
