//! Printing and parsing the names of servers and switches, such as `1:010` and `sw0:01`.

use std::net::{IpAddr, SocketAddr};

use super::{Fabric, Server, Switch};

/// Why a text is not the name of a server or a switch of the fabric.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// The text does not have the form `column:row`.
    #[error("{text:?} is not a name: write column:row, as in {example}")]
    #[non_exhaustive]
    Form {
        /// The text that was given.
        text: String,
        /// A valid name in this fabric.
        example: String,
    },
    /// The column is k or more.
    #[error("column {column} does not exist: the {k} columns are numbered 0 to {}", k - 1)]
    #[non_exhaustive]
    Column {
        /// The column that was given.
        column: u32,
        /// The number of columns in the fabric.
        k: u32,
    },
    /// The row has the wrong number of digits.
    #[error("row {text:?} must have {digits} digits: write it as {example:?}")]
    #[non_exhaustive]
    Length {
        /// The row that was given.
        text: String,
        /// The number of digits that it must have.
        digits: u32,
        /// A row of the right length, with the same value if that fits.
        example: String,
    },
    /// A digit of the row is not a number below n/2.
    #[error("row {text:?} has the digit {digit:?}, but with n = {n} digits run from 0 to {}", n / 2 - 1)]
    #[non_exhaustive]
    Digit {
        /// The row that was given.
        text: String,
        /// Its first invalid digit.
        digit: String,
        /// The number of ports on a switch of the fabric.
        n: u32,
    },
}

impl Fabric {
    /// A server's name: `1:010`, or `1:0.23.5` in a fabric whose digits can exceed 9. An open
    /// fabric has dots only in a row that does have such a digit: `1:00.23.05`.
    pub fn name(&self, server: Server) -> String {
        format!("{}:{}", self.column(server), self.row_name(server))
    }

    /// The row part of [`Fabric::name`].
    pub fn row_name(&self, server: Server) -> String {
        self.format_digits(self.row(server), self.k)
    }

    /// A switch's name, such as `sw0:01`: its column, and the row digits that its servers share.
    pub fn switch_name(&self, switch: Switch) -> String {
        let digits = self.format_digits(switch.0 % (self.rows / self.m), self.k - 1);
        format!("sw{}:{digits}", self.switch_column(switch))
    }

    /// Parses a server's name: `1:010`, `1:0.1.0`, `1,010` or `(1,010)`.
    ///
    /// It also accepts a host name from a plan, with any prefix and any domain: `dp-1-010`, or
    /// `dp-1-0-23-5` where rows have dots.
    pub fn parse_server(&self, text: &str) -> Result<Server, NameError> {
        if let Some((column, row)) = self.split_host_name(text) {
            return self.server_at(column, &row);
        }
        let (column, row) = split_name(text).ok_or_else(|| NameError::Form {
            text: text.to_owned(),
            example: self.name(Server(self.rows)),
        })?;
        self.server_at(column, row)
    }

    /// The server in `column` whose row is written `row`.
    pub fn server_at(&self, column: u32, row: &str) -> Result<Server, NameError> {
        self.check_column(column)?;
        Ok(Server(column * self.rows + self.parse_digits(row, self.k)?))
    }

    /// Parses a switch's name, with or without its `sw`: `sw0:01`, or `sw0-01` as in a testbed.
    pub fn parse_switch(&self, text: &str) -> Result<Switch, NameError> {
        let bare = text.trim().strip_prefix("sw").unwrap_or(text);
        let bare = if bare.contains([':', ',']) {
            bare.to_owned()
        } else {
            bare.replacen('-', ":", 1).replace('-', ".")
        };
        let (column, digits) = split_name(&bare).ok_or_else(|| NameError::Form {
            text: text.to_owned(),
            example: self.switch_name(Switch(0)),
        })?;
        self.check_column(column)?;
        let value = self.parse_digits(digits, self.k - 1)?;
        Ok(Switch(column * (self.rows / self.m) + value))
    }

    /// The column and the row in a host name. They are read from its end, because the prefix can
    /// have hyphens and digits of its own.
    fn split_host_name(&self, text: &str) -> Option<(u32, String)> {
        if text.contains([':', ',', '/']) {
            return None;
        }
        let first_label = text.trim().split('.').next()?;
        let fields: Vec<_> = first_label.split('-').collect();
        // In an open fabric, two characters before the last field are a digit, and not a column.
        let is_dotted = match fields[..] {
            [.., before_last, _] if self.is_open => self.m > 10 && before_last.len() > 1,
            _ => self.m > 10,
        };
        let row_fields = if is_dotted { self.k } else { 1 };
        let column_at = fields.len().checked_sub(row_fields as usize + 1)?;
        let prefix = &fields[..column_at];
        let row = &fields[column_at + 1..];
        let starts_with_letter =
            |field: &&str| field.starts_with(|c: char| c.is_ascii_alphabetic());
        if !prefix.first().is_none_or(starts_with_letter) {
            return None;
        }
        Some((parse_number(fields[column_at])?, row.join(".")))
    }

    fn check_column(&self, column: u32) -> Result<(), NameError> {
        let k = self.k;
        if column >= k {
            return Err(NameError::Column { column, k });
        }
        Ok(())
    }

    /// Prints `value` as `count` digits in base m, the most significant first.
    fn format_digits(&self, value: u32, count: u32) -> String {
        let digit = |position| value / self.m.pow(position) % self.m;
        let digits = (0..count).rev().map(digit);
        let (width, separator) = match self.is_open {
            true if digits.clone().any(|digit| digit > 9) => (2, "."),
            false if self.m > 10 => (1, "."),
            _ => (1, ""),
        };
        Vec::from_iter(digits.map(|digit| format!("{digit:0width$}"))).join(separator)
    }

    /// Parses exactly `count` digits in base m, with or without dots between them.
    fn parse_digits(&self, text: &str, count: u32) -> Result<u32, NameError> {
        let text = text.trim();
        let digits: Vec<&str> = if text.contains('.') || count == 1 {
            text.split('.').collect()
        } else {
            text.split_inclusive(|_| true).collect()
        };
        let value = digits.iter().try_fold(0u32, |value, &digit| {
            let parsed = parse_number(digit).filter(|&digit| digit < self.m);
            let parsed = parsed.ok_or_else(|| NameError::Digit {
                text: text.to_owned(),
                digit: digit.to_owned(),
                n: self.n(),
            })?;
            Ok(value.saturating_mul(self.m).saturating_add(parsed))
        })?;
        if digits.len() != count as usize {
            let fits = value < self.m.pow(count);
            return Err(NameError::Length {
                text: text.to_owned(),
                digits: count,
                example: self.format_digits(if fits { value } else { 0 }, count),
            });
        }
        Ok(value)
    }
}

/// Splits `1:010`, `1,010` or `(1,010)` into the column and the text of the row.
fn split_name(text: &str) -> Option<(u32, &str)> {
    let text = text.trim();
    let bracketed = text.strip_prefix('(').and_then(|t| t.strip_suffix(')'));
    let (column, row) = bracketed.unwrap_or(text).split_once([':', ','])?;
    Some((parse_number(column.trim())?, row))
}

/// Parses a decimal number. Unlike `str::parse`, it rejects a leading `+`.
fn parse_number(text: &str) -> Option<u32> {
    if text.starts_with('+') {
        return None;
    }
    text.parse().ok()
}

/// A name with hyphens for its colon and dots, such as `1-010` or `sw0-01`. That form is safe in
/// DNS, Docker, file names and spreadsheets.
pub fn plain_name(name: &str) -> String {
    name.replace([':', '.'], "-")
}

/// Strips what a pasted name or address can bring along: a trailing comma, or an address's brackets
/// and TCP or UDP port. Returns the rest, and the port if there was one.
pub fn bare_name(text: &str) -> (String, Option<u16>) {
    let text = text.trim_end_matches(',');
    if let Ok(target) = text.parse::<SocketAddr>() {
        return (target.ip().to_canonical().to_string(), Some(target.port()));
    }
    match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => (address.to_string(), None),
        Err(_) => (text.to_owned(), None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_names_the_same_server() {
        let fabric = Fabric::new(4, 3).unwrap();
        for text in ["1:010", "1,010", "(1,010)", " (1, 010) ", "1:0.1.0"] {
            assert_eq!(fabric.parse_server(text), Ok(Server(10)), "{text}");
        }
    }

    #[test]
    fn printed_names_read_back() {
        for (n, k) in [(2, 2), (6, 3), (20, 2), (22, 2), (48, 3)] {
            let fabric = Fabric::new(n, k).unwrap();
            for server in fabric.servers() {
                assert_eq!(fabric.parse_server(&fabric.name(server)), Ok(server));
            }
            for switch in fabric.switches() {
                assert_eq!(fabric.parse_switch(&fabric.switch_name(switch)), Ok(switch));
            }
        }
        let wide = Fabric::new(48, 3).unwrap();
        assert_eq!(wide.name(Server(13824 + 23 * 24 + 5)), "1:0.23.5");
    }

    #[test]
    fn host_names_read_back_whatever_their_prefix_and_domain() {
        for (n, k) in [(2, 2), (4, 3), (20, 2), (22, 2), (24, 3)] {
            let fabric = Fabric::new(n, k).unwrap();
            for server in fabric.servers() {
                let plain = plain_name(&fabric.name(server));
                for (prefix, domain) in [("", ""), ("dp-", ""), ("hall-2-", ".lan-1.example")] {
                    let host = format!("{prefix}{plain}{domain}");
                    assert_eq!(fabric.parse_server(&host), Ok(server), "{host}");
                }
            }
            for switch in fabric.switches() {
                let plain = plain_name(&fabric.switch_name(switch));
                assert_eq!(fabric.parse_switch(&plain), Ok(switch), "{plain}");
                assert!(fabric.parse_server(&plain).is_err(), "{plain}");
            }
        }
    }

    #[test]
    fn errors_say_how_to_correct_the_name() {
        let fabric = Fabric::new(4, 3).unwrap();
        let error = |text| fabric.parse_server(text).unwrap_err().to_string();
        assert!(error("1:10").ends_with("write it as \"010\""));
        assert!(error("1:020").ends_with("digits run from 0 to 1"));
        assert!(error("3:000").ends_with("numbered 0 to 2"));
        assert!(error("010").ends_with("as in 1:000"));
        assert!(error("1:0é0").contains("\"é\""));
        assert!(error("1:").contains("must have 3 digits"));
        assert!(error("dp-1-10").contains("must have 3 digits"));
        assert!(error("dp-3-000").ends_with("numbered 0 to 2"));
        for text in ["dp", "dp-010", "-1-010", "0-1-010", "dp-1-010.lan/left"] {
            assert!(error(text).ends_with("as in 1:000"), "{text}");
        }
    }
}
