//! A capacity trace from a CSV log of time and rate, as monitoring tools and spreadsheets export it.

use std::path::Path;

use fse_core::Bitrate;

use fse_net::link::Trace;

/// A line and what is wrong with it.
type Failure = (usize, String);
/// A line and its cells.
type Row = (usize, Vec<String>);
/// A place and a name.
type Column = (usize, String);

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const TIME_WORDS: [&str; 9] =
    ["time", "timestamp", "t", "elapsed", "seconds", "second", "sec", "ms", "datetime"];
const RATE_WORDS: [&str; 6] = ["rate", "bitrate", "bandwidth", "throughput", "capacity", "speed"];
/// In 1500 bytes. It bounds the trace's memory at 80 MB.
const MAX_PACKETS: f64 = 2e7;
const MAX_SECONDS: f64 = 7.0 * 86_400.0;
const EXAMPLE: &str = r#"such as "time (s),rate (Mbit/s)""#;

/// Whether the file is such a log, and not a Mahimahi trace with one number on each line.
pub(super) fn is_one(path: &Path, text: &str) -> bool {
    let is_table = |line: &str| {
        let line = line.split(['%', '#']).next().unwrap_or_default().trim();
        line.bytes().any(|byte| DELIMITERS.contains(&byte))
    };
    let is_number = |line: &str| line.trim().parse::<u32>().is_ok();
    let named = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("csv"));
    (named || text.lines().take(20).any(is_table)) && !text.lines().take(20).any(is_number)
}

fn words(name: &str) -> impl Iterator<Item = &str> {
    name.split(|c: char| !c.is_alphabetic() && c != '/').filter(|word| !word.is_empty())
}

fn has_word(name: &str, wanted: &[&str]) -> bool {
    words(&name.to_lowercase()).any(|word| wanted.contains(&word))
}

/// The bit/s of the unit that a name or a cell has in it.
fn rate_unit(text: &str) -> Option<f64> {
    let text = text.replace("bits_per_second", "bps").replace("its/sec", "it/s");
    words(&text).find_map(|unit| format!("1{unit}").parse().ok().map(Bitrate::as_bps_f64))
}

/// The rows below the header, and the columns of time and rate.
fn table(text: &str) -> Result<(Vec<Row>, [Column; 2]), Failure> {
    for delimiter in DELIMITERS {
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(delimiter).trim(csv::Trim::All);
        let records = builder.from_reader(text.as_bytes()).into_records().flatten();
        let mut rows = records.map(|row| -> Row {
            let cells = row.iter().map(|cell| cell.trim_matches(['"', '\u{a0}']).to_owned());
            (row.position().map_or(1, |at| at.line() as usize), cells.collect())
        });
        let is_rate = |name: &str| has_word(name, &RATE_WORDS) || rate_unit(name).is_some();
        let is_time = |name: &str| has_word(name, &TIME_WORDS) && !is_rate(name);
        let is_header = |(_, names): &Row| {
            names.iter().any(|it| is_time(it)) && names.iter().any(|it| is_rate(it))
        };
        let Some((line, names)) = rows.by_ref().take(50).find(is_header) else { continue };
        let column = |what: &str, test: &dyn Fn(&str) -> bool| {
            let found: Vec<_> =
                names.iter().cloned().enumerate().filter(|it| test(&it.1)).collect();
            let all: Vec<_> = found.iter().map(|(_, name)| format!("{name:.40}")).take(5).collect();
            let one = <[_; 1]>::try_from(found).map(|[one]| one);
            one.map_err(|_| (line, format!("{all:?} could each be the {what}: keep only one")))
        };
        let mut columns = [column("time", &is_time)?, column("rate", &is_rate)?];
        let is_data = |(_, cells): &Row| {
            *cells != names && cells.iter().any(|it| !it.is_empty()) && !cells[0].starts_with('#')
        };
        let mut rows: Vec<_> = rows.filter(is_data).collect();
        // The units may have a row of their own.
        let has_digits = |(_, cells): &Row| cells.concat().contains(|c: char| c.is_ascii_digit());
        if rows.first().is_some_and(|row| !has_digits(row)) {
            let (_, units) = rows.remove(0);
            for (at, name) in &mut columns {
                *name = format!("{name} {}", units.get(*at).map_or("", String::as_str));
            }
        }
        return Ok((rows, columns));
    }
    Err((1, format!("no line names a column of times and one of rates, {EXAMPLE}")))
}

/// Whether a column's commas are decimal ones. `None` if its numbers do not show it.
fn has_decimal_commas<'a>(mut cells: impl Iterator<Item = &'a str>) -> Option<bool> {
    cells.find_map(|cell| {
        let at = cell.rfind([',', '.'])?;
        let digits = cell[at + 1..].bytes().take_while(u8::is_ascii_digit).count();
        let (mark, before) = (char::from(cell.as_bytes()[at]), &cell[..at]);
        let decimal = match before.contains([',', '.']) {
            true => !before.contains(mark),
            false => (digits != 3 || before == "0" || before.len() > 3).then_some(true)?,
        };
        Some(decimal == (mark == ','))
    })
}

/// A cell's number, and the unit after it.
fn number(cell: &str, decimal_commas: Option<bool>) -> Result<(f64, &str), String> {
    let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    let plain = digits.replace([' ', '\u{a0}', '\u{202f}', '\'', '’'], "");
    let plain = match decimal_commas {
        Some(true) => plain.replace('.', "").replace(',', "."),
        None if plain.contains(',') => {
            return Err(format!("the comma in \"{cell:.40}\" is ambiguous: write 1.5 or 1500"));
        }
        _ => plain.replace(',', ""),
    };
    let number = plain.parse().ok().filter(|it: &f64| it.is_finite() && *it >= 0.0);
    Ok((
        number.ok_or(format!("\"{cell:.40}\" is not a number of 0 or more"))?,
        &cell[digits.len()..],
    ))
}

/// The seconds since midnight of a cell such as `2024-05-01T12:30:07.5Z` or `12:30:07`.
fn clock_time(cell: &str) -> Option<f64> {
    let time = cell.split([' ', 'T', '_']).find(|part| part.contains(':'))?;
    let time = time.split(['Z', '+', '-']).next()?.replace(',', ".");
    let parts: Vec<f64> = time.split(':').map(str::parse).collect::<Result<_, _>>().ok()?;
    let [hours, minutes, seconds] = parts[..] else { return None };
    let upper = cell.to_uppercase();
    let hours = match (upper.ends_with("AM"), upper.ends_with("PM")) {
        (false, false) => hours,
        (_, afternoon) => hours % 12.0 + if afternoon { 12.0 } else { 0.0 },
    };
    Some((hours * 60.0 + minutes) * 60.0 + seconds).filter(|it| it.is_finite())
}

/// The date of a cell such as `2024-05-01 12:30:07`, as it is written. Empty if there is none.
fn date(cell: &str) -> &str {
    let before = cell.split(':').next().unwrap_or_default();
    before.rsplit_once([' ', 'T', '_']).map_or("", |(date, _)| date)
}

fn seconds(cell: &str, name: &str, decimal_commas: Option<bool>) -> Result<f64, String> {
    let (value, unit) = number(cell, decimal_commas)?;
    let is = |units: &[&str]| has_word(if unit.is_empty() { name } else { unit }, units);
    Ok(match () {
        () if is(&["us", "µs", "usec", "microseconds"]) => value / 1e6,
        // A Unix time of this size can only be in ms.
        () if is(&["ms", "msec", "millis", "milliseconds"]) || value > 1e11 => value / 1e3,
        () if is(&["min", "minutes"]) => value * 60.0,
        () if unit.is_empty() || is(&["s", "sec", "seconds"]) => value,
        () => return Err(format!("\"{cell:.40}\" is not a time such as 1.5 or 12:30:07")),
    })
}

/// Each rate holds until the next row's time, and the last for as long as the one before it.
pub(super) fn parse(text: &str) -> Result<Trace, Failure> {
    let (rows, [(time_at, time_name), (rate_at, rate_name)]) = table(text)?;
    let cell = |row: usize, at: usize| rows[row].1.get(at).map_or("", String::as_str);
    let [time_commas, rate_commas] =
        [time_at, rate_at].map(|at| has_decimal_commas((0..rows.len()).map(|row| cell(row, at))));
    let (mut points, mut days): (Vec<(usize, f64, f64)>, f64) = (Vec::new(), 0.0);
    for (row, &(line, _)) in rows.iter().enumerate() {
        let (when, last) = (cell(row, time_at), points.last().map(|&(_, time, _)| time));
        let time = match clock_time(when) {
            Some(time) => {
                let midnight = last.is_some_and(|last| last > time + (days + 0.5) * 86_400.0);
                // Dates come in too many forms to read, so only the step over midnight is known.
                let before = date(cell(row.saturating_sub(1), time_at));
                if !before.is_empty() && (date(when) != before) != midnight {
                    return Err((
                        line,
                        format!("\"{when:.40}\" is not within hours after the row before it"),
                    ));
                }
                days += f64::from(midnight);
                time + days * 86_400.0
            }
            None => seconds(when, &time_name, time_commas).map_err(|why| (line, why))?,
        };
        if last.is_some_and(|last| time < last) {
            return Err((line, format!("\"{when:.40}\" is earlier than the row before it")));
        }
        let (rate, unit) = number(cell(row, rate_at), rate_commas).map_err(|why| (line, why))?;
        let unit = rate_unit(if unit.is_empty() { &rate_name } else { unit }).ok_or_else(|| {
            (
                line,
                format!(
                    "the rate \"{:.40}\" needs a unit in its header, {EXAMPLE}",
                    cell(row, rate_at)
                ),
            )
        })?;
        points.push((line, time, rate * unit));
    }
    spread(&points)
}

/// Spreads each row's bits evenly over its time, in packets of 1500 bytes.
fn spread(points: &[(usize, f64, f64)]) -> Result<Trace, Failure> {
    let [.., (_, before, _), (last_line, last, _)] = *points else {
        return Err((1, "a log of rates needs at least two rows".to_owned()));
    };
    let (start, end) = (points[0].1, 2.0 * last - before);
    let ends = points[1..].iter().map(|&(_, time, _)| time).chain([end]);
    let (mut times, mut earned) = (Vec::new(), 0.0);
    for (&(line, from, rate), to) in points.iter().zip(ends) {
        let total = earned + rate * (to - from) / 12_000.0;
        if !(total <= MAX_PACKETS && to - start <= MAX_SECONDS) {
            return Err((line, "the log must carry at most 30 GB, within a week".to_owned()));
        }
        let time = |packet: usize| from - start + (packet as f64 - earned) * 12_000.0 / rate;
        times.extend((times.len() + 1..=total as usize).map(|it| (time(it) * 1e3).round() as u32));
        earned = total;
    }
    // A trace repeats from its last packet on.
    let end = ((end - start) * 1e3).round() as u32;
    times.extend(times.last().is_some_and(|&last| last < end).then_some(end));
    Trace::new(times).ok_or((last_line, "the log carries less than one packet".to_owned()))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use fse_net::link::Capacity;

    /// The kbit that may leave in each of the first four seconds.
    fn kbits(text: &str) -> [u64; 4] {
        assert!(is_one(Path::new("log"), text));
        let capacity = Capacity::Trace(parse(text).unwrap());
        let at = |second| Duration::from_secs(second) + Duration::from_millis(1);
        [0, 1, 2, 3].map(|second| capacity.between(at(second), at(second + 1)).as_bytes() / 125)
    }

    #[test]
    fn a_log_reads_the_same_however_it_was_exported_and_repeats() {
        for text in [
            "time (s),rate (Mbit/s)\n0,1.2\n1,0\n2,2.4\n",
            "sep=;\nSpeed test\n\nThroughput [Mbps];cell;Time\n1,2;a;10\n0;b;11\n;;\n2,4;c;12",
            "timestamp_ms\tbandwidth_kbps\n1700000000000\t1200\n1700000001000\t0\n1700000002000\t2400",
            "\"Time\",\"Rate\"\n2024-05-01T23:59:59Z,\"1,200.0 kbit/s\"\n2024-05-02T00:00:00Z,0 bps\n2024-05-02T00:00:01Z,2.4Mbit",
            "time,rate\nms,kbit/s\n0,1200\n1000,0\n2000,2400",
            "t|bits_per_second\n0|1.2e6\n# dark\n1|0\nt|bits_per_second\n2|2400000",
        ] {
            assert_eq!(kbits(text), [1200, 0, 2400, 1200], "{text}");
        }
    }

    #[test]
    fn what_cannot_be_read_for_sure_is_named() {
        for (text, line, cause) in [
            ("0,1.2\n1,2", 1, "no line names"),
            ("time,rate\n0,1.2\n1,2", 2, "needs a unit"),
            ("time;kbps\n0;1,200\n1;2,400", 2, "\"1,200\" is ambiguous"),
            ("time,up Mbps,down Mbps\n0,1,2", 1, "could each be the rate"),
            ("time,Mbps\n0,1\n2,NaN", 3, "\"NaN\" is not a number"),
            ("time,Mbps\n2,1\n1,1", 3, "\"1\" is earlier"),
            ("time,Mbps\n2024-05-01 10:00:00,1\n2024-05-03 10:00:01,1", 3, "not within hours"),
            ("time,Mbps\n0,1e300\n1,1", 2, "at most 30 GB"),
            ("time,Mbps\n0,0\n1,0", 3, "less than one packet"),
        ] {
            let (at, message) = parse(text).unwrap_err();
            assert!(at == line && message.contains(cause), "{text}: {at}: {message}");
        }
    }
}
