//! Servers and switches as people write them.

use std::net::{IpAddr, SocketAddr};

use super::{Fabric, Server, Switch};

/// Why a text names nothing in the fabric.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    #[error("{text:?} is not a name: write column:row, as in {example}")]
    #[non_exhaustive]
    Form { text: String, example: String },
    #[error("column {column} does not exist: the {k} columns are numbered 0 to {}", k - 1)]
    #[non_exhaustive]
    Column { column: u32, k: u32 },
    #[error("row {text:?} must have {digits} digits: write it as {example:?}")]
    #[non_exhaustive]
    Length {
        text: String,
        digits: u32,
        example: String,
    },
    #[error("row {text:?} has the digit {digit:?}, but with n = {n} digits run from 0 to {}", n / 2 - 1)]
    #[non_exhaustive]
    Digit { text: String, digit: String, n: u32 },
}

impl Fabric {
    /// The printed name: `1:010`, or `1:0.23.5` when a digit can exceed 9.
    pub fn name(&self, server: Server) -> String {
        format!("{}:{}", self.column(server), self.row_name(server))
    }

    /// The row part of [`Fabric::name`].
    pub fn row_name(&self, server: Server) -> String {
        self.spell(self.row(server), self.k)
    }

    /// The printed name of a switch: `sw`, its column, and the digits its servers share.
    pub fn switch_name(&self, switch: Switch) -> String {
        let digits = self.spell(switch.0 % (self.rows / self.m), self.k - 1);
        format!("sw{}:{digits}", self.switch_column(switch))
    }

    /// Reads `1:010`, `1:0.1.0`, `1,010`, `(1,010)`, or a host name from a plan: `dp-1-010`, or
    /// `dp-1-0-23-5` where rows have dots. A host name may have any prefix, and any domain.
    pub fn parse_server(&self, text: &str) -> Result<Server, NameError> {
        if let Some((column, row)) = self.split_host_name(text) {
            return self.server_at(column, &row);
        }
        let (column, row) = split(text).ok_or_else(|| NameError::Form {
            text: text.to_owned(),
            example: self.name(Server(self.rows)),
        })?;
        self.server_at(column, row)
    }

    /// The server in `column` whose row is written `row`.
    pub fn server_at(&self, column: u32, row: &str) -> Result<Server, NameError> {
        self.check_column(column)?;
        Ok(Server(column * self.rows + self.read_digits(row, self.k)?))
    }

    /// Reads a switch's name, with or without its `sw`: `sw0:01`, or `sw0-01` as in a testbed.
    pub fn parse_switch(&self, text: &str) -> Result<Switch, NameError> {
        let bare = text.trim().strip_prefix("sw").unwrap_or(text);
        let bare = match bare.contains([':', ',']) {
            true => bare.to_owned(),
            false => bare.replacen('-', ":", 1).replace('-', "."),
        };
        let (column, digits) = split(&bare).ok_or_else(|| NameError::Form {
            text: text.to_owned(),
            example: self.switch_name(Switch(0)),
        })?;
        self.check_column(column)?;
        let value = self.read_digits(digits, self.k - 1)?;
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
        let row_fields = if self.has_dotted_rows() { self.k } else { 1 };
        let column_at = fields.len().checked_sub(row_fields as usize + 1)?;
        let (prefix, row) = (&fields[..column_at], &fields[column_at + 1..]);
        let starts_with_letter = |it: &&str| it.starts_with(|c: char| c.is_ascii_alphabetic());
        if !prefix.first().is_none_or(starts_with_letter) {
            return None;
        }
        Some((number(fields[column_at])?, row.join(".")))
    }

    fn has_dotted_rows(&self) -> bool {
        self.m > 10
    }

    fn check_column(&self, column: u32) -> Result<(), NameError> {
        let k = self.k;
        (column < k)
            .then_some(())
            .ok_or(NameError::Column { column, k })
    }

    fn spell(&self, value: u32, count: u32) -> String {
        let digit = |position| (value / self.m.pow(position) % self.m).to_string();
        let digits: Vec<_> = (0..count).rev().map(digit).collect();
        digits.join(if self.has_dotted_rows() { "." } else { "" })
    }

    fn read_digits(&self, text: &str, count: u32) -> Result<u32, NameError> {
        let text = text.trim();
        let digits: Vec<&str> = if text.contains('.') || count == 1 {
            text.split('.').collect()
        } else {
            text.split_inclusive(|_| true).collect()
        };
        let value = digits.iter().try_fold(0u32, |value, &digit| {
            let parsed = number(digit).filter(|&digit| digit < self.m);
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
                example: self.spell(if fits { value } else { 0 }, count),
            });
        }
        Ok(value)
    }
}

fn split(text: &str) -> Option<(u32, &str)> {
    let text = text.trim();
    let bracketed = text.strip_prefix('(').and_then(|t| t.strip_suffix(')'));
    let (column, row) = bracketed.unwrap_or(text).split_once([':', ','])?;
    Some((number(column.trim())?, row))
}

/// Unlike `str::parse`, takes no sign.
fn number(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// People count a switch's ports from 1.
pub fn port_number(seat: super::Seat) -> u32 {
    u32::from(seat) + 1
}

/// `1-010`, `sw0-01`: a name that DNS, Docker, file systems and spreadsheets all leave alone.
pub fn plain_name(name: &str) -> String {
    name.replace([':', '.'], "-")
}

/// A server's name or address without what copying it can bring along: a sentence's comma, or an
/// address's brackets and port. Returns the port too, if there was one.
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
    fn bad_names_show_the_cure() {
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
