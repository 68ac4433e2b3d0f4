//! Times of day, with or without a date and a zone.

use jiff::SignedDuration;
use jiff::civil::Date;
use jiff::fmt::strtime;

use super::table::{Column, Failure};

const DAY: f64 = 86_400.0;
/// With a space for whatever parts the fields.
const DATES: [&str; 5] = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y"];

/// A cell such as `2024-05-01T12:30:07.5+02:00`, `5/1/24 0:30:07 PM` or `12:30:07`.
struct Stamp<'a> {
    /// As it is written. Empty if there is none.
    date: &'a str,
    /// In seconds: the time of day, and how far its zone is ahead of UTC.
    time: f64,
    zone: f64,
    /// The name of a zone that has no offset, such as `CET`. Empty if there is none.
    zone_name: String,
}

/// Whether a cell is meant as a time of day, and not as a number.
pub(super) fn is_one(cell: &str) -> bool {
    cell.contains(':') || stamp(cell).is_some()
}

/// A column's times, in seconds from the midnight before the first.
pub(super) fn read(column: &Column) -> Result<Vec<f64>, Failure> {
    let (mut last, mut days) = (None::<Stamp<'_>>, 0.0);
    let time = |row: usize| {
        let why = "is not a time with hours, minutes and seconds, such as 12:30:07";
        let stamp = stamp(&column.cells[row].1).ok_or_else(|| column.fail(row, why))?;
        let why = "is not within hours after the row before it: write its date as 2024-05-01";
        let since_last = last.as_ref().map_or(Some(0.0), |last| days_between(last, &stamp));
        days += since_last.ok_or_else(|| column.fail(row, why))?;
        if last
            .as_ref()
            .is_some_and(|last| !last.zone_name.is_empty() && last.zone_name != stamp.zone_name)
        {
            return Err(
                column.fail(row, "is in another zone: write each as an offset, such as +02:00")
            );
        }
        let time = days * DAY + stamp.time - stamp.zone;
        last = Some(stamp);
        Ok(time)
    };
    (0..column.cells.len()).map(time).collect()
}

fn stamp(cell: &str) -> Option<Stamp<'_>> {
    // Some loggers and languages write 12.30.07 after a date.
    let first = cell.find(':').or_else(|| {
        let date = cell.find([' ', '_', 'T']).filter(|&date| date >= "1.1.24".len())?;
        Some(date + cell[date..].find('.')?)
    })?;
    let (date, rest) = cell.split_at(cell[..first].trim_end_matches(char::is_numeric).len());
    let after = rest.trim_start_matches(|c: char| c.is_numeric() || ":.,".contains(c));
    let time = rest[..rest.len() - after.len()].trim_end_matches(['.', ',']);
    let time = if time.contains(':') { time.to_owned() } else { time.replacen('.', ":", 2) };
    let time = time.parse::<SignedDuration>().ok()?.as_secs_f64();

    let after = after.to_uppercase().replace(|c: char| c.is_whitespace() || c == '.', "");
    let time = match after.get(..2) {
        Some("AM") => time % (DAY / 2.0),
        Some("PM") => time % (DAY / 2.0) + DAY / 2.0,
        _ => time,
    };
    let zone = after.trim_start_matches(char::is_alphabetic).split('(').next()?;
    let formats = ["%z", "%:::z"].into_iter().filter(|_| zone.len() <= "+00:00".len());
    let zone = formats.filter_map(|format| strtime::parse(format, zone).ok()?.offset()).next();
    let name = after.trim_start_matches("AM").trim_start_matches("PM");
    let zone_name = name.chars().take_while(|c| c.is_alphabetic() && zone.is_none()).collect();
    Some(Stamp { date, time, zone: zone.map_or(0.0, |zone| zone.seconds().into()), zone_name })
}

/// How many days lie between two rows' dates.
///
/// A log lasts at most a week, so of the ways to read `01/02/2024` the nearest is right. In any
/// other spelling, or without a date, only the step over midnight is known.
fn days_between(last: &Stamp<'_>, next: &Stamp<'_>) -> Option<f64> {
    let midnight = last.time > next.time + DAY / 2.0;
    if last.date == next.date {
        return Some((midnight && last.date.is_empty()).into());
    }
    let [from, to] = [last, next].map(|it| {
        it.date.trim_end_matches('T').replace(|c: char| !c.is_alphanumeric(), " ").trim().to_owned()
    });
    let between = DATES.iter().filter_map(|format| {
        Some(Date::strptime(format, &to).ok()?.duration_since(Date::strptime(format, &from).ok()?))
    });
    let nearest = between.min_by_key(|it| it.abs()).map(|it| it.as_secs_f64() / DAY);
    nearest.or(midnight.then_some(1.0))
}
